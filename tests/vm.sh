#!/usr/bin/env bash
# Runs tests on Debian's kernel, with 8 emulated CPUs and cgroup v2. It shows behaviour, not speed.
# It needs the packages qemu-system-x86, busybox-static and cpio, and fetches the kernel with apt.
set -euo pipefail
cd "$(dirname "$0")/.."
[ $# -gt 0 ] || set -- pool handles joins waits taskq locks regulator signals surroundings inheritance
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

package=$(apt-cache depends linux-image-cloud-amd64 | sed -n 's/ *Depends: //p')
(cd "$work" && apt-get download -qq "$package" && dpkg-deb --fsys-tarfile ./*.deb | tar -x ./boot)

root=$work/root
tests/stage.sh "$root/stage"
mkdir -p "$root"/{bin,dev,proc,sys,tmp,usr/bin}
cp "$(command -v busybox)" "$root/bin"
# BusyBox's versions of these lack options that the tests use.
for tool in nice taskset timeout unshare; do cp "$(command -v $tool)" "$root/usr/bin"; done
ldd "$root"/usr/bin/* "$root/stage/debug/pwqrctl" | grep -o '/lib[^ ]*' | sort -u | xargs cp -L --parents -t "$root"
cat > "$root/init" <<END
#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin CI=true TEST_ARGS='${TEST_ARGS:---test-threads 2}'
mount -t proc none /proc; mount -t sysfs none /sys; mount -t devtmpfs none /dev
mount -t cgroup2 none /sys/fs/cgroup; echo +cpu > /sys/fs/cgroup/cgroup.subtree_control
chmod 1777 /tmp
echo "Linux \$(uname -r), \$(nproc) CPUs"
/stage/run $* && echo "ALL PASSED"
poweroff -f
END
chmod 755 "$root" "$root/init"
(cd "$root" && find . | cpio --quiet -o -H newc) > "$work/initrd"

qemu-system-x86_64 -smp 8 -m 4G -nographic -no-reboot -nic none -kernel "$work"/boot/vmlinuz-* \
    -initrd "$work/initrd" -append 'console=ttyS0 quiet panic=-1' < /dev/null | tee "$work/log"
grep -q 'ALL PASSED' "$work/log"
