#!/bin/sh
# Runs inside the node's new namespaces, and changes nothing outside them. Then it runs its arguments.
set -eu

mount --make-rprivate /
hostname node
mount -t sysfs sysfs /sys
if [ -n "$CGROUP_V1_HIERARCHIES" ]; then
  mount -t tmpfs tmpfs /sys/fs/cgroup
  for controllers in $CGROUP_V1_HIERARCHIES; do
    dir="/sys/fs/cgroup/${controllers#name=}"
    mkdir "$dir"
    case "$controllers" in name=*) options="none,$controllers" ;; *) options="$controllers" ;; esac
    mount -t cgroup -o "$options" cgroup "$dir"
  done
else
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  sed 's/[^ ]*/+&/g' /sys/fs/cgroup/cgroup.controllers >/sys/fs/cgroup/cgroup.subtree_control
fi
for dir in /run /var/log /var/lib; do mount -t tmpfs tmpfs "$dir"; done

# The kubelet sets these host-wide unless it finds them set already.
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  file=$(mktemp -p /run)
  echo "${setting#*=}" >"$file"
  mount --bind "$file" "/proc/sys/${setting%=*}"
done
mount --make-rshared /

# The first is the `kubernetes` Service, so in-cluster credentials work with no kube-proxy.
ip link set lo up
ip address add 10.96.0.1/32 dev lo
ip address add 10.99.0.1/32 dev lo

exec "$@"
