# Routes multicast between two Docker networks, both ways, with no RP.
# Start it with "packaging/compose two-networks up", and put your own services
# in the place of source and listener. A sender must raise its TTL above 1.

services:
  router:
    image: drlbrouter
    command: run left0 right0
    read_only: true
    cap_drop: [ALL]
    cap_add: [NET_RAW, NET_ADMIN]
    networks: [left, right]
  source:
    image: drlbrouter-stream
    command: send 239.1.1.1 4
    networks: [left]
  listener:
    image: drlbrouter-stream
    command: listen 239.1.1.1 4
    networks: [right]

networks:
  left:
    driver_opts: {com.docker.network.container_iface_prefix: left}
    ipam: {config: [{subnet: 198.51.100.0/24}]}
  right:
    driver_opts: {com.docker.network.container_iface_prefix: right}
    ipam: {config: [{subnet: 203.0.113.0/24}]}
