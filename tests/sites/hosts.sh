#!/usr/bin/env bash
# hosts.sh slurm|ssh|none FOLDER COMMAND...
# Builds a small site and runs the command on its login node, 10.99.0.1. The tests start this in
# network, mount and process namespaces of its own, so it can reach nothing and leaves nothing.
set -euo pipefail
kind=$1 folder=$2
shift 2
mkdir -p /run/netns /run/sshd "$folder/profile"
mount -t tmpfs tmpfs /run/netns
printf '127.0.0.1 localhost\n10.99.0.1 login\n10.99.0.2 node2\n10.99.0.3 node3\n' > "$folder/hosts"
mount --bind "$folder/hosts" /etc/hosts
hostname login
ip link set lo up
ip link add site type bridge
ip address add 10.99.0.1/24 dev site
ip link set site up

if [ "$kind" = slurm ]; then
    head -c 128 /dev/urandom > "$folder/munge.key"
    munged --force --key-file "$folder/munge.key" --socket "$folder/munge" \
        --pid-file "$folder/munge.pid" --log-file "$folder/munge.log" --seed-file "$folder/seed"
    export SLURM_CONF=$folder/slurm.conf
    cat > "$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket=$folder/munge
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
MpiDefault=none
KillWait=2
SchedulerParameters=batch_sched_delay=0
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
NodeName=login CPUs=2 State=UNKNOWN
PartitionName=main Nodes=login Default=YES State=UP
END
    mkdir "$folder/state" "$folder/spool"
    slurmctld -D > "$folder/slurmctld.log" 2>&1 &
    slurmd -D > "$folder/slurmd.log" 2>&1 &
    for _ in $(seq 60); do sinfo -h -o %t 2>/dev/null | grep -qx idle && break; sleep 0.5; done
fi

if [ "$kind" = ssh ]; then
    ssh-keygen -q -t ed25519 -N '' -f "$folder/key"
    for i in 2 3; do
        ip netns add "node$i"
        ip link add "wire$i" type veth peer name eth0 netns "node$i"
        ip link set "wire$i" master site up
        ip -n "node$i" address add "10.99.0.$i/24" dev eth0
        ip -n "node$i" link set eth0 up
        ip -n "node$i" link set lo up
        ip netns exec "node$i" unshare --uts sh -c "hostname node$i; /usr/sbin/sshd -f /dev/null \
            -h '$folder/key' -o AuthorizedKeysFile='$folder/key.pub' -o StrictModes=no -o PidFile=none"
    done
    echo "node2,node3 $(cat "$folder/key.pub")" > "$folder/known"
    mkdir "$folder/bin"
    printf '#!/bin/sh\nexec /usr/bin/ssh -F /dev/null -i %s -o UserKnownHostsFile=%s "$@"\n' \
        "$folder/key" "$folder/known" > "$folder/bin/ssh"
    chmod +x "$folder/bin/ssh"
    export HYDRA_LAUNCHER_EXEC=$folder/bin/ssh
fi
"$@"
