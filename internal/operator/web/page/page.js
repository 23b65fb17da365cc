"use strict";

const refreshMilliseconds = 1000;
const colours = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8c7a00", "#777777"];
const candidacies = {
  disabled: "does not share", withdrawn: "withdrawn", no_list: "no list",
  priority: "other priority", algorithm: "other algorithm", not_on_list: "not listed",
};
const covers = {
  covered: "covered by this router", waiting: "standing by; not covered yet", overflowed: "standing by; no room to cover",
};

// Children that are strings become text, so nothing from the network is read as markup.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function coloured(node, lan, candidate) {
  const index = lan ? lan.routers.findIndex(router => router.candidate === candidate) : -1;
  node.style.setProperty("--colour", colours.at(index % colours.length));
  return node;
}

const cell = (...children) => element("td", "", ...children);
const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

// A Meter turns counters into rates, by their readings at the refresh before.
class Meter {
  #last = new Map();
  #now = new Map();
  #time = 0;
  #seconds = 0;

  tick() {
    const time = performance.now();
    [this.#last, this.#now, this.#seconds, this.#time] = [this.#now, new Map(), (time - this.#time) / 1000, time];
  }

  rate(key, value) {
    this.#now.set(key, value);
    return this.#last.has(key) ? Math.max(value - this.#last.get(key), 0) / this.#seconds : 0;
  }
}
const meter = new Meter();

function scaled(value, unit) {
  const step = Math.min(Math.floor(Math.log10(Math.max(value, 1)) / 3), 3);
  return `${(value / 1000 ** step).toFixed(step ? 1 : 0)} ${["", "k", "M", "G"][step]}${unit}`;
}

function rateCell(key, packets, bytes) {
  const text = `${scaled(meter.rate(key + " packets", packets), "pps")}, ${scaled(8 * meter.rate(key + " bytes", bytes), "bit/s")}`;
  return element("td", "number", text);
}

function drawRouter(lan, router, sessions) {
  const session = sessions.find(s => s.interface === lan.interface && s.peer === router.address);
  const roles = [
    router.address === lan.dr && "DR", router.address === lan.bdr && "backup DR",
    router.candidacy === "listed" ? "GDR" : candidacies[router.candidacy],
  ];
  const box = element("div", router.self ? "router self" : "router",
    element("b", "", router.address),
    element("span", "", roles.filter(Boolean).join(", ")),
    element("span", "", count(router.flows, "flow")),
    element("span", "faint", router.self ? "this router" : session ? `BFD ${session.state}` : "neighbour"),
    element("span", "load", router.bits_per_second === undefined ? "load unknown" : scaled(router.bits_per_second, "bit/s")));
  return coloured(box, lan, router.candidate);
}

function drawLAN(lan, sessions) {
  // The bar is by load where that is known, and otherwise by flows.
  const measured = lan.routers.every(router => "bits_per_second" in router) && lan.routers.some(router => router.bits_per_second > 0);
  const part = router => measured ? router.bits_per_second : router.flows;
  const shares = lan.routers.filter(router => part(router) > 0).map(router => {
    const share = coloured(element("span", ""), lan, router.candidate);
    share.style.flexGrow = part(router);
    return share;
  });
  return element("section", "lan",
    element("h2", "", `${lan.interface} `, element("small", "", lan.family)),
    element("div", "wire", ...lan.routers.map(router => drawRouter(lan, router, sessions))),
    element("div", "shares", ...shares),
    ...(lan.balance?.obstacles ?? []).map(obstacle => element("p", "obstacle bad", `${obstacle.problem} ${obstacle.advice}`)),
    ...(lan.cover ? [drawCover(lan.cover)] : []));
}

function drawCover(cover) {
  const parts = [
    `This router covers ${count(cover.covered, "flow")} for ${cover.hold_ns / 1e6} ms`,
    cover.waiting > 0 && `${cover.waiting} not covered yet`, cover.overflowed > 0 && `no room for ${cover.overflowed}`,
    `${count(cover.saved_packets, "packet")} saved`,
  ];
  return element("p", cover.overflowed > 0 ? "cover bad" : "cover faint", parts.filter(Boolean).join(" · "));
}

function drawInterface(link, counters) {
  const counts = counters.find(c => c.interface === link.name);
  const trouble = [link.waiting, link.withdrawn, ...(link.warnings ?? [])].filter(Boolean).join("; ");
  const drops = Object.entries(counts?.drops ?? {})
    .map(([reason, total]) => ({ reason, total, rate: meter.rate(`${link.name} drops ${reason}`, total) }))
    .filter(drop => drop.total > 0)
    .map(drop => element("div", drop.rate > 0 ? "" : "faint", `${drop.reason}: ${drop.total} (${scaled(drop.rate, "pps")})`));
  return element("tr", "",
    cell(link.name), element("td", trouble ? "bad" : "", trouble || "up"), cell(link.driver),
    rateCell(`${link.name} in`, counts?.received_packets ?? 0, counts?.received_bytes ?? 0),
    rateCell(`${link.name} out`, counts?.sent_packets ?? 0, counts?.sent_bytes ?? 0),
    cell(...drops));
}

function drawOutput(output, lan) {
  const standingIn = output.role === "standing_in";
  const doing = standingIn ? "does not deliver; this router stands in"
    : output.role === "handing_over" ? "handing over" : output.taking ? "taking over" : output.forwarding ? "forwarding"
    : output.role === "standby" ? covers[output.cover] ?? "standing by" : output.assert_lost ? "Assert lost" : "";
  const saved = output.saved_packets ? ` cover saved ${output.saved_packets}` : "";
  const whose = output.listener ? output.owner ?? "no owner yet" : "downstream Join";
  const line = element("div", "owner", `${output.interface}: ${whose} `, element("span", standingIn ? "bad" : output.forwarding ? "" : "faint", doing && `(${doing})`), saved);
  return coloured(line, lan, output.listener && output.owner);
}

function drawFlow(route, lans) {
  const family = route.group.includes(":") ? "ipv6" : "ipv4";
  const lanOf = output => lans.find(lan => lan.interface === output.interface && lan.family.toLowerCase() === family);
  const outputs = (route.outputs ?? []).filter(output => output.listener || output.joined);
  return element("tr", "",
    cell(route.group), cell(route.source ?? "*"), cell(route.input ?? "-"),
    cell(...outputs.map(output => drawOutput(output, lanOf(output)))),
    rateCell(`${route.source} ${route.group}`, route.packets, route.bytes));
}

function draw(state) {
  meter.tick();
  const [lans, routes, { summary }] = [state.lans ?? [], state.routes ?? [], state];
  const fill = (id, ...children) => document.getElementById(id).replaceChildren(...children);
  const drain = summary.draining && `drained, with ${count(summary.undrained, "flow")} left to hand over`;
  fill("summary", [summary.router_id, count(summary.flows, "flow"), drain].filter(Boolean).join(" · "));
  const listened = lan => lan.routers.reduce((flows, router) => flows + router.flows, 0);
  fill("lans", ...lans.toSorted((a, b) => listened(b) - listened(a)).map(lan => drawLAN(lan, state.bfd ?? [])));
  fill("interfaces", ...state.interfaces.map(link => drawInterface(link, state.counters)));
  fill("shown", routes.length < summary.flows ? `the first ${routes.length} of ${summary.flows}` : "");
  fill("flows", ...routes.map(route => drawFlow(route, lans)));
}

async function refresh() {
  try {
    const response = await fetch("status.json", { cache: "no-store" });
    if (!response.ok) throw new Error(await response.text());
    draw(await response.json());
  } catch (error) {
    document.getElementById("summary").replaceChildren(element("span", "bad", `The router does not answer: ${error.message}`));
  }
  setTimeout(refresh, refreshMilliseconds);
}
refresh();
