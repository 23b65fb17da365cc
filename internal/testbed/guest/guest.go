// Package guest boots a distribution's kernel under QEMU, and runs a command in
// it. The guest sees this machine's files, and what it writes stays in its own
// memory. It has no network but the cables between its own NICs, so a test builds
// its lab from namespaces inside it. No privilege and no KVM is needed.
package guest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
)

const (
	qemu = "qemu-system-x86_64"
	// insideVariable is set for the command in a guest.
	insideVariable = "DRLBROUTER_GUEST"
)

// Inside reports whether this process runs in a guest.
func Inside() bool { return os.Getenv(insideVariable) != "" }

// Kernel is a Debian kernel package, unpacked by dpkg -x and indexed by depmod -b.
type Kernel struct {
	// Release is as uname -r prints it.
	Release string
	dir     string
}

// Series returns the kernel's major and minor version, such as "6.12".
func (k Kernel) Series() string { return strings.Join(strings.SplitN(k.Release, ".", 3)[:2], ".") }

// Find returns the kernel of a series, or says what is missing to boot it. It looks in
// DRLBROUTER_KERNELS, or else where .ci/run unpacks them.
func Find(series string) (Kernel, error) {
	if runtime.GOARCH != "amd64" {
		return Kernel{}, errors.New("a guest runs this machine's programs, which must be for amd64")
	}
	for program, debianPackage := range map[string]string{qemu: "qemu-system-x86", "busybox": "busybox-static", "/sbin/modprobe": "kmod"} {
		if _, err := exec.LookPath(program); err != nil {
			return Kernel{}, fmt.Errorf("a guest needs %s, from Debian's %s", program, debianPackage)
		}
	}
	dir, err := filepath.Abs(cmp.Or(os.Getenv("DRLBROUTER_KERNELS"), "/opt/drlbrouter/kernels"))
	if err != nil {
		return Kernel{}, err
	}
	found, _ := filepath.Glob(filepath.Join(dir, series+".*", "lib/modules/*/modules.dep")) // the pattern is valid
	if len(found) == 0 {
		return Kernel{}, fmt.Errorf("a guest needs Debian's Linux %s in %s, where .ci/run unpacks it", series, dir)
	}
	modules := filepath.Dir(found[len(found)-1])
	return Kernel{Release: filepath.Base(modules), dir: filepath.Join(modules, "../../..")}, nil
}

// Command is what to run in a guest, as root.
type Command struct {
	Args []string
	// Dir is the working directory, by default this process's.
	Dir string
	// Env is added to this process's PATH.
	Env []string
	// Systemd makes systemd the guest's init, and the command a service of it.
	Systemd bool
	// Output gets the standard output and error.
	Output io.Writer
}

// Run boots a guest, and returns when the command has ended. Its error says how
// the command failed, or has the end of the console if the guest did.
func (k Kernel) Run(ctx context.Context, command Command) error {
	dir, err := os.MkdirTemp("", "drlbrouter-guest")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if err := k.writeInitramfs(ctx, dir, command); err != nil {
		return fmt.Errorf("making the initramfs: %w", err)
	}
	var complaints strings.Builder
	machine := exec.CommandContext(ctx, qemu, k.machineArguments()...)
	machine.Dir, machine.Stderr = dir, &complaints
	// QEMU opens its output anew, which only a pipe bears: hide that it may be a file.
	machine.Stdout = struct{ io.Writer }{cmp.Or(command.Output, io.Discard)}
	machine.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread() // Pdeathsig follows the thread
	defer runtime.UnlockOSThread()
	err = machine.Run()

	status, _ := os.ReadFile(filepath.Join(dir, "status")) // none if the guest failed
	switch status := strings.TrimSpace(string(status)); status {
	case "0":
		return nil
	case "":
		const shown = 2000
		console, _ := os.ReadFile(filepath.Join(dir, "console"))
		return fmt.Errorf("the guest ended before its command: %w\n%s%s",
			cmp.Or(ctx.Err(), err, io.ErrUnexpectedEOF), &complaints, console[max(len(console)-shown, 0):])
	default:
		return fmt.Errorf("exit status %s on Linux %s", status, k.Release)
	}
}

// machineArguments give one processor. With two, QEMU now and then runs stale code
// while the kernel patches its own, and the kernel panics.
func (k Kernel) machineArguments() []string {
	arguments := strings.Fields(`-accel tcg -cpu max,la57=off -machine q35 -smp 1 -m 4G -nodefaults -display none -no-reboot
		-initrd initramfs -serial file:console
		-virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap
		-device virtio-serial
		-chardev file,id=output,path=/dev/stdout,append=on -device virtserialport,chardev=output,name=output
		-chardev file,id=status,path=status -device virtserialport,chardev=status,name=status`)
	for n, cable := range Cables {
		for end, model := range []string{cable.Model, VirtioNet} {
			arguments = append(arguments, "-netdev", fmt.Sprintf("hubport,id=nic%d-%d,hubid=%[1]d", n, end),
				"-device", fmt.Sprintf("%s,netdev=nic%d-%d,romfile=,mac=%s", model, n, end, nicMAC(n, end)))
		}
	}
	// The emulator is too slow for the timer check, and mitigations only slow it further.
	return append(arguments, "-kernel", filepath.Join(k.dir, "boot", "vmlinuz-"+k.Release),
		"-append", "console=ttyS0 quiet panic=-1 no_timer_check mitigations=off cryptomgr.notests init_on_alloc=0")
}

// The models of NIC, as QEMU names them.
const (
	VirtioNet = "virtio-net-pci"
	E1000E    = "e1000e"
)

// Cable joins two of a guest's NICs, which are down, in its first network namespace.
type Cable struct {
	// Model is that of the NIC named Near. Far is always virtio-net.
	Model, Near, Far string
}

// Cables are those of every guest.
var Cables = []Cable{
	{VirtioNet, "virtio0", "virtio0-far"}, {VirtioNet, "virtio1", "virtio1-far"},
	{E1000E, "e1000e0", "e1000e0-far"}, {E1000E, "e1000e1", "e1000e1-far"},
}

func nicMAC(cable, end int) string { return fmt.Sprintf("02:ee:00:00:%02x:%02x", cable, end) }
