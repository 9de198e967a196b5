#!/bin/sh
# The life of the package, under a running systemd.
set -eux
trap 'journalctl --no-pager --unit freshd' EXIT
export FRESHD_CONFIG=/etc/freshd/apis.toml

install_package() { dpkg --install /opt/freshd_*.deb 2>/opt/dpkg.log; }
main_pid() { systemctl show --value --property MainPID freshd; }
prints() { [ "$(eval "$1")" = "$2" ]; }
eventually() {
    for _ in $(seq 300); do
        if "$@"; then return; fi
        sleep 0.1
    done
    false
}
fails() { if "$@"; then false; fi; }

install_package
systemctl is-enabled freshd
systemctl is-active freshd
zgrep -q 'SH NAME' /usr/share/man/man1/freshd.1.gz
zgrep -q 'listen' /usr/share/man/man1/freshd-run.1.gz
grep -q invalidate /usr/share/bash-completion/completions/freshd

# The daemon is its own upstream. The hook shows its user, and that it cannot write outside the sandbox.
freshd set source '{"n": 21}'
cat >>$FRESHD_CONFIG <<'END'
[api.doubled]
url = "http://127.0.0.1:7370/v1/values/source"
jq = ".n * 2"
on_change = { command = ["sh", "-c", "touch /var/log/escaped; echo $(grep -ow 42 | tail -n 1) $USER >/run/freshd/hook"] }
END
chmod 777 /var/log
systemctl reload freshd
prints 'freshd get doubled' 42
eventually prints 'setpriv --reuid 65534 --regid 65534 --clear-groups cat /run/freshd/hook' '42 freshd'
[ ! -e /var/log/escaped ]

echo 'not TOML' >/etc/freshd/apis.d/bad.toml
fails systemctl reload freshd
rm /etc/freshd/apis.d/bad.toml
prints 'freshd get doubled' 42

killed=$(main_pid)
kill -KILL "$killed"
eventually prints 'systemctl show --value --property NRestarts freshd' 1
eventually prints 'freshd get source' '{"n":21}'

before_upgrade=$(main_pid)
install_package
[ "$(main_pid)" != "$before_upgrade" ]
prints 'freshd get doubled' 42

dpkg --remove freshd 2>/opt/dpkg.log
fails systemctl is-active freshd
grep -q doubled $FRESHD_CONFIG
dpkg --purge freshd 2>/opt/dpkg.log
[ ! -e $FRESHD_CONFIG ]
install_package
prints 'freshd get source' '{"n":21}'
echo 'all is well'
