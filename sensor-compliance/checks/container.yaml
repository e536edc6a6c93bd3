# The checks of a running container, numbered as in CIS Docker 1.6.0.

- id: D.4.1
  title: "The container does not run as root"
  all:
    - {probe: "uid", expect: "noteq 0"}
  remediation: "Set a user in the image, or with --user or runAsUser."

- id: D.5.2
  title: "An AppArmor profile confines it"
  all:
    - {probe: "apparmor", expect: "noteq unconfined"}
  remediation: "Enable AppArmor on the node, and do not run the container unconfined."

- id: D.5.3
  title: "It has an SELinux label"
  level: 2
  all:
    - {probe: "selinux", expect: "set"}
  remediation: "Enable SELinux in the engine, and do not disable the container's label."

- id: D.5.4
  title: "It has no capability beyond the default ones"
  all:
    - {probe: "added-capabilities", expect: "unset"}
  remediation: "Drop the added capabilities; better still, drop all and add back what it needs."

- id: D.5.5
  title: "It is not privileged"
  all:
    - {probe: "privileged", expect: "eq false"}
  remediation: "Run it without --privileged, and grant single capabilities or devices instead."

- id: D.5.6
  title: "It cannot write to the host's system directories"
  all:
    - {probe: "writable-mounts", expect: "unset or notregex ^/(boot|dev|etc|lib|proc|sys|usr)?$"}
  remediation: "Mount only the files that it needs, read-only."

- id: D.5.7
  title: "It runs no SSH server"
  all:
    - {probe: "programs", expect: "notregex ^(sshd|dropbear)"}
  remediation: "Remove the server, and enter the container through the engine's exec."

- id: D.5.8
  title: "It publishes no host port below 1024"
  all:
    - {probe: "host-ports", expect: "unset or gte 1024"}
  remediation: "Publish higher ports, and put a proxy in front of them."

- id: D.5.9
  title: "It publishes only the ports that it needs"
  manual: "It takes a person's judgement."
  evidence: "host-ports"
  remediation: "Publish single ports rather than all."

- id: D.5.10
  title: "It has a network namespace of its own"
  all:
    - {probe: "shares net", expect: "eq false"}
  remediation: "Do not use --network=host or hostNetwork."

- id: D.5.11
  title: "Its memory is limited"
  all:
    - {probe: "memory-limit", expect: "set"}
  remediation: "Set --memory, or a memory limit in the pod."

- id: D.5.12
  title: "Its CPU use is weighted or limited"
  all:
    - {probe: "cpu-limit", expect: "set"}
  remediation: "Set --cpu-shares or --cpus, or CPU requests in the pod."

- id: D.5.13
  title: "Its root is read-only"
  all:
    - {probe: "read-only", expect: "eq true"}
  remediation: "Use --read-only or readOnlyRootFilesystem, with volumes for what it writes."

- id: D.5.14
  title: "Its ports are bound to one interface"
  all:
    - {probe: "host-addresses", expect: "unset or notregex ^(0\\.0\\.0\\.0|::)$"}
  remediation: "Give each published port a host address."

- id: D.5.15
  title: "It is restarted at most five times"
  all:
    - {probe: "restarts", expect: "lte 5"}
  remediation: "Use --restart=on-failure:5."

- id: D.5.16
  title: "It has a pid namespace of its own"
  all:
    - {probe: "shares pid", expect: "eq false"}
  remediation: "Do not use --pid=host or hostPID."

- id: D.5.17
  title: "It has an IPC namespace of its own"
  all:
    - {probe: "shares ipc", expect: "eq false"}
  remediation: "Do not use --ipc=host or hostIPC."

- id: D.5.18
  title: "It has only the host devices that it needs"
  manual: "It takes a person's judgement."
  evidence: "devices"
  remediation: "Remove the devices, or give them the least access that works."

- id: D.5.19
  title: "It overrides ulimits only where it must"
  manual: "It takes a person's judgement."
  evidence: "ulimits"
  remediation: "Leave ulimits to the engine's defaults."

- id: D.5.20
  title: "Its mounts do not propagate to the host"
  all:
    - {probe: "shared-mounts", expect: "unset"}
  remediation: "Do not use shared or Bidirectional propagation."

- id: D.5.21
  title: "It has a UTS namespace of its own"
  all:
    - {probe: "shares uts", expect: "eq false"}
  remediation: "Do not use --uts=host."

- id: D.5.22
  title: "A seccomp filter confines it"
  all:
    - {probe: "seccomp", expect: "eq true"}
  remediation: "Do not run it with seccomp=unconfined; in a pod, set the profile RuntimeDefault."

- id: D.5.23
  title: "No privileged exec runs in it"
  level: 2
  all:
    - {probe: "privileged-execs", expect: "unset"}
  remediation: "Do not use docker exec --privileged."

- id: D.5.24
  title: "Nobody enters it as root"
  level: 2
  manual: "It takes a person's judgement."
  evidence: "root-execs"
  remediation: "Use exec with --user. Only the sessions that are open now can be listed."

- id: D.5.25
  title: "It is under the engine's own cgroup parent"
  all:
    - {probe: "cgroup-parent", expect: "unset"}
  remediation: "Remove --cgroup-parent, or waive this check if the cgroup was chosen on purpose."

- id: D.5.26
  title: "It cannot gain privileges"
  all:
    - {probe: "no-new-privileges", expect: "eq true"}
  remediation: "Use --security-opt=no-new-privileges, or set allowPrivilegeEscalation to false."

- id: D.5.27
  title: "Its health is checked"
  all:
    - {probe: "health-check", expect: "eq true"}
  remediation: "Give the image a HEALTHCHECK, or run it with --health-cmd."

- id: D.5.28
  title: "It runs the newest build of its image"
  manual: "It takes a person's judgement."
  evidence: "image"
  remediation: "Pull before you run, and name images by digest."

- id: D.5.29
  title: "Its number of processes is limited"
  all:
    - {probe: "pids-limit", expect: "set"}
  remediation: "Set --pids-limit, or the kubelet's podPidsLimit."

- id: D.5.30
  title: "It is not on the default bridge"
  level: 2
  manual: "It takes a person's judgement."
  evidence: "networks"
  remediation: "Put it on a network of your own."

- id: D.5.31
  title: "It does not ask for the host's user namespace"
  all:
    - {probe: "host-users", expect: "eq false"}
  remediation: "Do not use --userns=host; in a pod, set hostUsers to false."

- id: D.5.32
  title: "No engine's socket is mounted in it"
  all:
    - {probe: "mounts", expect: "unset or notregex (docker|containerd|crio|podman)\\.sock$"}
    - {probe: "mounts", expect: "unset or notregex ^(/|(/var)?/run(/(containerd|crio|podman|k0s|k3s|k3s/containerd))?)$"}
    - {probe: "socket-mounts", expect: "unset"}
  remediation: "Remove the mount: the socket gives root on the host."
