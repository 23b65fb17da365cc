package guest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// bootModules reach the root file system. The others are loaded from there.
var bootModules = []string{"virtio_pci", "virtio_console", "9pnet_virtio", "9p", "overlay"}

// initScript lays memory over this machine's files, and makes that the root.
// Only a true root, unlike a chroot, may make user namespaces.
const initScript = `#!/busybox sh
set -e
/busybox mkdir -p /bin /host /memory /new
/busybox --install -s /bin
for module in /modules/*; do
	case $module in *.xz) xz -d "$module" ;; esac
	insmod "${module%%.xz}"
done
mount -t 9p -o ro,trans=virtio,version=9p2000.L,msize=262144,cache=loose host /host
mount -t tmpfs -o size=2G tmpfs /memory
mkdir /memory/upper /memory/work
mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work overlay /new
mount -t devtmpfs devtmpfs /new/dev
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t tmpfs -o mode=755 tmpfs /new/run
mkdir -p /new/dev/shm /new/usr/lib/modules
mount -t tmpfs tmpfs /new/dev/shm
ln -s /proc/self/fd /new/dev/fd
ln -sfn %s /new/usr/lib/modules/
cp /busybox /command /new/run
%s
`

// plainInit stays the first process, to reap orphans.
const plainInit = `exec switch_root /new /run/busybox sh -c '/run/command; true'`

// systemdInit starts none of the services that this machine has enabled, and keeps
// systemd from emptying /tmp, where tests and their binaries are.
const systemdInit = `rm -rf /new/etc/systemd/system/* /new/etc/fstab /new/.dockerenv
mkdir -p /new/run/systemd/system /new/etc/tmpfiles.d
ln -sf /dev/null /new/etc/tmpfiles.d/tmp.conf
printf '[Unit]\nRequires=basic.target\nAfter=basic.target\n[Service]\nExecStart=/run/command\n' >/new/run/systemd/system/command.service
exec switch_root /new /lib/systemd/systemd --unit=command.service --show-status=no`

// commandScript does udev's work first, since there is none. It keeps to the
// shell's own commands where it can, since a program is slow to start here.
const commandScript = `#!/bin/sh
export PATH=%s:/usr/sbin:/sbin HOME=/root
echo 2 >/proc/sys/net/core/fb_tunnels_only_for_init_net
modprobe -a tun virtio_net e1000e
for port in /sys/class/virtio-ports/*; do
	read -r name <"$port/name"
	case $name in
	output) output=/dev/${port##*/} ;;
	status) status=/dev/${port##*/} ;;
	esac
done
rename_nic() {
	for nic in /sys/class/net/*/; do
		nic=${nic%%/}
		read -r address <"$nic/address"
		[ "$address" != "$1" ] || echo "link set dev ${nic##*/} name $2"
	done
}
{
echo link set lo up
%s} >/run/links
ip -batch /run/links || exec /run/busybox poweroff -f
# A pipe, unlike the port, may be opened by many. Daemons that keep it are not waited for.
mkfifo /run/output
cat /run/output >"$output" &
copier=$!
(cd %s && exec env %s) </dev/null >/run/output 2>&1
echo $? >"$status"
(/run/busybox sleep 5; kill $copier) &
wait $copier
/run/busybox poweroff -f
`

func quote(words ...string) string {
	quoted := make([]string, len(words))
	for n, word := range words {
		quoted[n] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	return strings.Join(quoted, " ")
}

func (c Command) script() (string, error) {
	dir, err := filepath.Abs(c.Dir)
	var renames strings.Builder
	for n, cable := range Cables {
		fmt.Fprintf(&renames, "rename_nic %s %s\nrename_nic %s %s\n", nicMAC(n, 0), cable.Near, nicMAC(n, 1), cable.Far)
	}
	line := insideVariable + "=1 " + quote(c.Env...) + " " + quote(c.Args...)
	return fmt.Sprintf(commandScript, quote(os.Getenv("PATH")), &renames, quote(dir), line), err
}

func (k Kernel) writeInitramfs(ctx context.Context, dir string, command Command) error {
	root := filepath.Join(dir, "root")
	if err := os.MkdirAll(filepath.Join(root, "modules"), 0o755); err != nil {
		return err
	}
	busybox, err := exec.LookPath("busybox")
	if err != nil {
		return err
	}
	copies := map[string]string{busybox: "busybox"}
	needed, err := exec.CommandContext(ctx, "/sbin/modprobe",
		append([]string{"--dirname", k.dir, "--set-version", k.Release, "--show-depends", "--all"}, bootModules...)...).Output()
	if err != nil {
		return fmt.Errorf("listing the modules: %w", err)
	}
	for line := range strings.Lines(string(needed)) {
		if words := strings.Fields(line); words[0] == "insmod" && copies[words[1]] == "" {
			copies[words[1]] = fmt.Sprintf("modules/%02d-%s", len(copies), filepath.Base(words[1]))
		}
	}
	start := plainInit
	if command.Systemd {
		start = systemdInit
	}
	script, err := command.script()
	if err != nil {
		return err
	}
	files := map[string][]byte{
		"init":    fmt.Appendf(nil, initScript, quote(filepath.Join(k.dir, "lib/modules", k.Release)), start),
		"command": []byte(script),
	}
	for from, name := range copies {
		if files[name], err = os.ReadFile(from); err != nil {
			return err
		}
	}
	for name, data := range files {
		if err := os.WriteFile(filepath.Join(root, name), data, 0o755); err != nil {
			return err
		}
	}
	pack := exec.CommandContext(ctx, busybox, "sh", "-c", `find . | "$0" cpio -o -H newc -R 0:0 >../initramfs`, busybox)
	pack.Dir = root
	if output, err := pack.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
}
