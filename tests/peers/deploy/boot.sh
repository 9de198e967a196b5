#!/bin/sh
# Boots systemd in a container with no network, which runs /opt/lifecycle.sh and exits with its status.
# The container has a private overlay of this machine's /usr, and the current folder as /opt.
set -eu

if [ $# = 0 ]; then
    # A control group of its own, so that it sees and changes no other.
    parent=$(findmnt -n -o TARGET -t cgroup2 | head -n 1)$(sed -n 's/^0:://p' /proc/self/cgroup)
    group=$parent/freshd-test-$$
    mkdir "$group"
    trap 'find "$group" -depth -type d -delete' EXIT
    # shellcheck disable=SC2016 # the inner shell expands these
    sh -c 'echo $$ >"$1/cgroup.procs" && shift && exec "$@"' - "$group" \
        unshare --cgroup --pid --kill-child --mount-proc "$0" inside
    exit
fi

mount -t cgroup2 none /sys/fs/cgroup
mount -t tmpfs none /run
mkdir /run/root /run/upper /run/work
root=/run/root
mkdir -p $root/usr $root/etc/systemd/system $root/var/lib/dpkg $root/var/log
mount -t overlay -o lowerdir=/usr,upperdir=/run/upper,workdir=/run/work none $root/usr
# Build machines often have a policy of starting no service on installation.
rm -f $root/usr/sbin/policy-rc.d
for folder in bin sbin lib lib64; do ln -s usr/$folder $root/$folder; done
cp -a /etc/alternatives /etc/passwd /etc/group $root/etc/
cp /var/lib/dpkg/status $root/var/lib/dpkg/
systemd-id128 new >$root/etc/machine-id

cat >$root/etc/systemd/system/lifecycle.service <<END
[Unit]
SuccessAction=exit-force
FailureAction=exit-force
[Service]
Type=oneshot
TimeoutStartSec=150
ExecStart=/opt/lifecycle.sh
StandardOutput=file:/opt/lifecycle.log
END
exec timeout 180 systemd-nspawn --quiet --directory $root --register=no --keep-unit --private-network \
    --link-journal=no --console=read-only --bind "$PWD:/opt" --boot systemd.unit=lifecycle.service systemd.show_status=no
