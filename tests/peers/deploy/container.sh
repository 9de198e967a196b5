#!/bin/sh
# Runs "$@" as a container would: as process 1 and user 7370, on a read-only root with no home and no /tmp.
# Its volumes are ./config and ./.freshd. Start it in new mount and process namespaces.
set -eu

mkdir -p root
mount -t tmpfs -o mode=755 none root
mkdir -p root/usr root/proc root/dev root/opt root/etc/freshd root/var/lib/freshd
for folder in bin lib lib64; do ln -s usr/$folder root/$folder; done
touch root/dev/null root/opt/freshd
mount --bind /dev/null root/dev/null
mount --bind -o ro /usr root/usr
mount --bind -o ro "$BINARY" root/opt/freshd
mount --bind -o ro config root/etc/freshd
mount --bind .freshd root/var/lib/freshd
mount -t proc none root/proc
mount -o remount,ro root
# The change of user clears the signal that ends this with its parent, so that is set again.
exec env -i PATH=/opt:/usr/bin FRESHD_CONFIG=/etc/freshd/apis.toml \
    /usr/sbin/chroot --userspec=7370:7370 root setpriv --pdeathsig KILL "$@"
