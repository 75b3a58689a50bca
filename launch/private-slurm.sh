#!/bin/bash
# A one-node Slurm on loopback, for trying site files and for the tests. It touches nothing outside DIR.
#   launch/private-slurm.sh start DIR && export SLURM_CONF=DIR/slurm.conf
#   launch/private-slurm.sh stop DIR
# A requeued job waits for its credential to expire, here 5 seconds and not 120.
# Job ids start from the port, since MPICH mixes up the shared memory of two jobs with one id.
# Needs root, and Debian's slurmctld, slurmd, slurm-client and munge. DIR must have no spaces.
set -euo pipefail
[ $# -eq 2 ] || { echo "usage: $0 start|stop DIR" >&2; exit 2; }
mkdir -p "$2"
dir=$(realpath "$2")
export SLURM_CONF=$dir/slurm.conf PATH=$PATH:/usr/sbin

start() {
    read -r controller_port node_port < <(python3 -c '
import socket
print(*(port.getsockname()[1] for port in [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]))')
    mkdir -p "$dir/state" "$dir/spool"
    (umask 077 && head -c 128 /dev/urandom >"$dir/munge.key")
    munged --force --key-file="$dir/munge.key" --socket="$dir/munge.socket" --pid-file="$dir/munged.pid" \
        --log-file="$dir/munged.log" --seed-file="$dir/munge.seed"
    cat >"$SLURM_CONF" <<CONF
ClusterName=private
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$dir/munge.socket,cred_expire=5
FirstJobId=${controller_port}000
SlurmUser=root
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmi2
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=$(($(nproc --all) > 2 ? $(nproc --all) : 2))
PartitionName=private Nodes=localhost Default=YES MaxTime=INFINITE State=UP
PartitionName=hidden Nodes=localhost Hidden=YES MaxTime=INFINITE State=UP
CONF
    slurmctld -f "$SLURM_CONF"
    slurmd -f "$SLURM_CONF" -N localhost
    for _ in $(seq 60); do
        [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ] && return
        sleep 0.5
    done
    echo "Slurm did not come up; see the logs in $dir" >&2
    stop
    exit 1
}

stop() {
    timeout 10 scancel --user=root --full --signal=KILL 2>/dev/null || true
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$dir/$daemon.pid" 2>/dev/null) || continue
        # A pid file left by a crash may by now name another program.
        [ "$(cat "/proc/$pid/comm" 2>/dev/null)" = "$daemon" ] && kill "$pid" || true
    done
}

case $1 in
start | stop) "$1" ;;
*) echo "usage: $0 start|stop DIR" >&2 && exit 2 ;;
esac
