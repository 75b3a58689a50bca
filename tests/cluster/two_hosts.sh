#!/bin/bash
# Runs a command under mpiexec with one rank on each of two hosts, and prints the bytes that crossed.
# The hosts are network namespaces joined by one link and to nothing else, each with a name, a /tmp and a
# /dev/shm of its own. Needs root. mpiexec also calls this script, in the place of ssh.
set -euo pipefail
script=$(realpath "$0")

on_host() {
    ip netns exec "$TWO_HOSTS-$1" unshare --uts --ipc --mount bash -c '
        hostname "host$1"
        [[ $PWD == /tmp/* || $0 == /tmp/* ]] || mount -t tmpfs none /tmp
        mount -t tmpfs none /dev/shm
        exec "${@:2}"' "$script" "$@"
}

if [ -n "${TWO_HOSTS:-}" ]; then
    while [[ $1 == -* ]]; do shift; done
    on_host "${1##*.}" bash -c "${*:2}"
    exit
fi

export TWO_HOSTS=sannbf$$
trap 'ip netns delete "$TWO_HOSTS-1"; ip netns delete "$TWO_HOSTS-2"' EXIT
ip netns add "$TWO_HOSTS-1"
ip netns add "$TWO_HOSTS-2"
ip link add wire netns "$TWO_HOSTS-1" type veth peer name wire netns "$TWO_HOSTS-2"
for host in 1 2; do
    ip -n "$TWO_HOSTS-$host" address add "10.77.0.$host/24" dev wire
    ip -n "$TWO_HOSTS-$host" link set wire up
    ip -n "$TWO_HOSTS-$host" link set lo up
done
for host in 1 2; do
    until ip -n "$TWO_HOSTS-$host" link show wire | grep -q "state UP"; do sleep 0.1; done
done
# The namespaces share a kernel, so the network library must be told that they are different machines.
export UCX_TLS=tcp,self UCX_NET_DEVICES=wire
on_host 1 mpiexec -launcher ssh -launcher-exec "$script" -iface wire -hosts 10.77.0.1,10.77.0.2 -n 2 "$@"
ip netns exec "$TWO_HOSTS-2" cat /sys/class/net/wire/statistics/tx_bytes
