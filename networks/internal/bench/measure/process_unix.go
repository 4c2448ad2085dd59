//go:build unix

package measure

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Usage returns this process's processor time and the peak of its resident memory.
func Usage() (cpu time.Duration, peakBytes int64) {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)                                         // Fails only for bad arguments.
	cpu, peakBytes = time.Duration(usage.Utime.Nano()+usage.Stime.Nano()), int64(usage.Maxrss) //nolint:unconvert // 32 bits on some systems.
	if runtime.GOOS == "darwin" {
		return cpu, peakBytes
	}
	// Linux starts Maxrss at the peak of the parent, and this at zero.
	status, _ := os.ReadFile("/proc/self/status")
	if _, rest, ok := strings.Cut(string(status), "VmHWM:"); ok {
		_, _ = fmt.Sscan(rest, &peakBytes)
	}
	return cpu, peakBytes << 10
}

// Connects reports whether this process has an IPv4 connection from one port to another.
func Connects(from, to int) bool {
	at := func(address syscall.Sockaddr, _ error) int {
		if inet, ok := address.(*syscall.SockaddrInet4); ok {
			return inet.Port
		}
		return -1
	}
	open, _ := os.ReadDir("/dev/fd")
	for _, entry := range open {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && at(syscall.Getsockname(fd)) == from && at(syscall.Getpeername(fd)) == to {
			return true
		}
	}
	return false
}
