# The checks of a Docker host, numbered as in CIS Docker 1.6.0. docs/dev/checks.md has the format.

- id: D.1.1.1
  title: "Docker's data has a file system to itself"
  all:
    - {probe: "mountpoint docker data-root", expect: "eq true"}
  remediation: "Mount a partition or volume at the data directory, so that containers cannot fill the host's."

- id: D.1.1.2
  title: "No account but root is in the docker group"
  all:
    - {probe: "members docker", expect: "unset"}
  remediation: "Membership is as good as root. Remove the accounts with gpasswd -d, or waive this check for those that you trust."

- id: D.1.1.3
  title: "The Docker daemon's executable: watched by an audit rule"
  all:
    - {probe: "audited required docker program dockerd", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.4
  title: "containerd's state directory: watched by an audit rule"
  all:
    - {probe: "audited docker containerd-directory", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.5
  title: "Docker's data directory: watched by an audit rule"
  all:
    - {probe: "audited docker data-root", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.6
  title: "/etc/docker: watched by an audit rule"
  all:
    - {probe: "audited docker config-directory", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.7
  title: "docker.service: watched by an audit rule"
  all:
    - {probe: "audited docker service", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.8
  title: "containerd's socket: watched by an audit rule"
  all:
    - {probe: "audited required docker containerd-socket", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.9
  title: "docker.socket: watched by an audit rule"
  all:
    - {probe: "audited unit docker.socket", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.10
  title: "/etc/default/docker: watched by an audit rule"
  all:
    - {probe: "audited path /etc/default/docker", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.11
  title: "daemon.json: watched by an audit rule"
  all:
    - {probe: "audited dockerd config-file =/etc/docker/daemon.json", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.12
  title: "containerd's configuration: watched by an audit rule"
  all:
    - {probe: "audited docker containerd-config", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.13
  title: "/etc/sysconfig/docker: watched by an audit rule"
  all:
    - {probe: "audited path /etc/sysconfig/docker", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.14
  title: "containerd: watched by an audit rule"
  all:
    - {probe: "audited required docker program containerd", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.15
  title: "containerd-shim: watched by an audit rule"
  all:
    - {probe: "audited docker program containerd-shim", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.16
  title: "containerd-shim-runc-v1: watched by an audit rule"
  all:
    - {probe: "audited docker program containerd-shim-runc-v1", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.17
  title: "containerd-shim-runc-v2: watched by an audit rule"
  all:
    - {probe: "audited docker program containerd-shim-runc-v2", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.1.18
  title: "runc: watched by an audit rule"
  all:
    - {probe: "audited docker program runc", expect: "eq true"}
  remediation: "Add `-w PATH -k docker` to a file in /etc/audit/rules.d, and run augenrules --load."

- id: D.1.2.1
  title: "The host itself is hardened"
  manual: "It takes a person's judgement."
  evidence: "docker info OperatingSystem KernelVersion"
  remediation: "Harden the host by the benchmark of its distribution."

- id: D.1.2.2
  title: "Docker is up to date"
  manual: "It takes a person's judgement."
  evidence: "docker info ServerVersion"
  remediation: "Compare this version with your vendor's security notices."

- id: D.2.1
  title: "The daemon runs rootless where it can"
  manual: "It takes a person's judgement."
  evidence: "docker info SecurityOptions"
  remediation: "Consider rootless mode, if your workloads can do with its limits."

- id: D.2.2
  title: "Containers on the default bridge cannot reach each other"
  all:
    - {probe: "dockerd icc =true", expect: "eq false"}
  remediation: "Set icc to false, in daemon.json or as a flag, and restart dockerd."

- id: D.2.3
  title: "The daemon logs at level info"
  all:
    - {probe: "dockerd log-level =info", expect: "eq info"}
    - {probe: "dockerd debug =false", expect: "eq false"}
  remediation: "Set log-level to info and turn debug off."

- id: D.2.4
  title: "The daemon may manage iptables"
  all:
    - {probe: "dockerd iptables =true", expect: "eq true"}
  remediation: "Set iptables to true, in daemon.json or as a flag, and restart dockerd."

- id: D.2.5
  title: "No registry is trusted without TLS"
  all:
    - {probe: "dockerd insecure-registries", expect: "unset"}
  remediation: "Remove insecure-registries, and give those registries certificates."

- id: D.2.6
  title: "The storage driver is not aufs"
  all:
    - {probe: "docker info Driver", expect: "noteq aufs"}
  remediation: "Move to overlay2."

- id: D.2.7
  title: "A daemon that listens on TCP demands client certificates"
  needs: "docker tcp"
  all:
    - {probe: "dockerd tlsverify =false", expect: "eq true"}
    - {probe: "dockerd tlscacert", expect: "set"}
    - {probe: "dockerd tlscert", expect: "set"}
    - {probe: "dockerd tlskey", expect: "set"}
  remediation: "Set tlsverify, tlscacert, tlscert and tlskey, or stop listening on TCP."

- id: D.2.8
  title: "The default ulimits suit this node"
  manual: "It takes a person's judgement."
  evidence: "dockerd default-ulimits"
  remediation: "Set default-ulimits for open files and processes."

- id: D.2.9
  title: "Root in a container is not root on the host"
  level: 2
  all:
    - {probe: "dockerd userns-remap", expect: "set"}
  remediation: "Set userns-remap to default, in daemon.json or as a flag, and restart dockerd."

- id: D.2.10
  title: "The daemon uses the default cgroup parent"
  level: 2
  all:
    - {probe: "dockerd cgroup-parent", expect: "unset"}
  remediation: "Remove cgroup-parent, or waive this check if the cgroup was chosen on purpose."

- id: D.2.11
  title: "The base device size is left as it is"
  level: 2
  all:
    - {probe: "dockerd storage-opts", expect: "unset or nothave dm.basesize"}
  remediation: "Remove dm.basesize from storage-opts."

- id: D.2.12
  title: "A plug-in authorises each API call"
  level: 2
  all:
    - {probe: "dockerd authorization-plugins", expect: "set"}
  remediation: "Install an authorisation plug-in and name it in authorization-plugins."

- id: D.2.13
  title: "Container logs leave the node"
  all:
    - {probe: "docker info LoggingDriver", expect: "notregex ^(json-file|local|none)$"}
  remediation: "Choose a log-driver that sends logs elsewhere, such as syslog."

- id: D.2.14
  title: "By default, containers cannot gain privileges"
  all:
    - {probe: "dockerd no-new-privileges =false", expect: "eq true"}
  remediation: "Set no-new-privileges to true, in daemon.json or as a flag, and restart dockerd."

- id: D.2.15
  title: "Containers outlive a restart of the daemon"
  all:
    - {probe: "docker live-restore", expect: "eq true"}
  remediation: "Set live-restore to true, in daemon.json or as a flag, and restart dockerd."

- id: D.2.16
  title: "The userland proxy is off"
  level: 2
  all:
    - {probe: "dockerd userland-proxy =true", expect: "eq false"}
  remediation: "Set userland-proxy to false, in daemon.json or as a flag, and restart dockerd."

- id: D.2.17
  title: "The daemon's seccomp profile suits this node"
  manual: "It takes a person's judgement."
  evidence: "docker info SecurityOptions"
  remediation: "Keep the default profile, or name a stricter one in seccomp-profile."

- id: D.2.18
  title: "Experimental features are off"
  all:
    - {probe: "docker info ExperimentalBuild", expect: "eq false"}
  remediation: "Set experimental to false, in daemon.json or as a flag, and restart dockerd."

- id: D.3.1
  title: "docker.service: owned by root:root"
  all:
    - {probe: "owner docker service", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.2
  title: "docker.service: mode 644 or stricter"
  all:
    - {probe: "mode docker service", expect: "bitmask 644"}
  remediation: "Run chmod 644 on each path that is named."

- id: D.3.3
  title: "docker.socket: owned by root:root"
  all:
    - {probe: "owner unit docker.socket", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.4
  title: "docker.socket: mode 644 or stricter"
  all:
    - {probe: "mode unit docker.socket", expect: "bitmask 644"}
  remediation: "Run chmod 644 on each path that is named."

- id: D.3.5
  title: "/etc/docker: owned by root:root"
  all:
    - {probe: "owner docker config-directory", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.6
  title: "/etc/docker: mode 755 or stricter"
  all:
    - {probe: "mode docker config-directory", expect: "bitmask 755"}
  remediation: "Run chmod 755 on each path that is named."

- id: D.3.7
  title: "Registry certificates: owned by root:root"
  all:
    - {probe: "owner files * path /etc/docker/certs.d", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.8
  title: "Registry certificates: mode 444 or stricter"
  all:
    - {probe: "mode files * path /etc/docker/certs.d", expect: "bitmask 444"}
  remediation: "Run chmod 444 on each path that is named."

- id: D.3.9
  title: "The daemon's CA certificate: owned by root:root"
  all:
    - {probe: "owner required dockerd tlscacert", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.10
  title: "The daemon's CA certificate: mode 444 or stricter"
  all:
    - {probe: "mode required dockerd tlscacert", expect: "bitmask 444"}
  remediation: "Run chmod 444 on each path that is named."

- id: D.3.11
  title: "The daemon's certificate: owned by root:root"
  all:
    - {probe: "owner required dockerd tlscert", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.12
  title: "The daemon's certificate: mode 444 or stricter"
  all:
    - {probe: "mode required dockerd tlscert", expect: "bitmask 444"}
  remediation: "Run chmod 444 on each path that is named."

- id: D.3.13
  title: "The daemon's key: owned by root:root"
  all:
    - {probe: "owner required dockerd tlskey", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.14
  title: "The daemon's key: mode 400 or stricter"
  all:
    - {probe: "mode required dockerd tlskey", expect: "bitmask 400"}
  remediation: "Run chmod 400 on each path that is named."

- id: D.3.15
  title: "The Docker socket: owned by root:docker"
  all:
    - {probe: "owner docker socket", expect: "eq root:docker"}
  remediation: "Run chown root:docker on each path that is named."

- id: D.3.16
  title: "The Docker socket: mode 660 or stricter"
  all:
    - {probe: "mode docker socket", expect: "bitmask 660"}
  remediation: "Run chmod 660 on each path that is named."

- id: D.3.17
  title: "daemon.json: owned by root:root"
  all:
    - {probe: "owner dockerd config-file =/etc/docker/daemon.json", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.18
  title: "daemon.json: mode 644 or stricter"
  all:
    - {probe: "mode dockerd config-file =/etc/docker/daemon.json", expect: "bitmask 644"}
  remediation: "Run chmod 644 on each path that is named."

- id: D.3.19
  title: "/etc/default/docker: owned by root:root"
  all:
    - {probe: "owner path /etc/default/docker", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.20
  title: "/etc/default/docker: mode 644 or stricter"
  all:
    - {probe: "mode path /etc/default/docker", expect: "bitmask 644"}
  remediation: "Run chmod 644 on each path that is named."

- id: D.3.21
  title: "/etc/sysconfig/docker: mode 644 or stricter"
  all:
    - {probe: "mode path /etc/sysconfig/docker", expect: "bitmask 644"}
  remediation: "Run chmod 644 on each path that is named."

- id: D.3.22
  title: "/etc/sysconfig/docker: owned by root:root"
  all:
    - {probe: "owner path /etc/sysconfig/docker", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.23
  title: "containerd's socket: owned by root:root"
  all:
    - {probe: "owner required docker containerd-socket", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: D.3.24
  title: "containerd's socket: mode 660 or stricter"
  all:
    - {probe: "mode required docker containerd-socket", expect: "bitmask 660"}
  remediation: "Run chmod 660 on each path that is named."

- id: D.4.2
  title: "Base images come from sources that you trust"
  manual: "It takes a person's judgement."
  evidence: "docker images"
  remediation: "Build on images whose origin you have verified."

- id: D.4.3
  title: "Images hold no needless packages"
  manual: "It takes a person's judgement."
  evidence: "docker images"
  remediation: "Start from a minimal base, and add only what the application uses."

- id: D.4.4
  title: "Images are scanned, and rebuilt for patches"
  manual: "It takes a person's judgement."
  evidence: "docker images"
  remediation: "Scan images regularly, and rebuild rather than patch them."

- id: D.4.5
  title: "Docker clients check the signatures of images"
  level: 2
  all:
    - {probe: "environment DOCKER_CONTENT_TRUST", expect: "regex ^(1|true)$"}
  remediation: "Put DOCKER_CONTENT_TRUST=1 in /etc/environment."

- id: D.4.6
  title: "Every image has a health check"
  all:
    - {probe: "docker healthchecks", expect: "eq true"}
  remediation: "Add a HEALTHCHECK to the Dockerfile."

- id: D.4.7
  title: "No build step updates the package index alone"
  manual: "It takes a person's judgement."
  evidence: "docker history update"
  remediation: "Update the index and install in one RUN, so that a stale index is not cached."

- id: D.4.8
  title: "Images hold no needless setuid or setgid files"
  level: 2
  manual: "Each container's own scan lists them; `fanward compliance --image` does so for an image."
  remediation: "Clear those bits when the image is built."

- id: D.4.9
  title: "Dockerfiles use COPY rather than ADD"
  manual: "It takes a person's judgement."
  evidence: "docker history add"
  remediation: "Use COPY, which neither fetches nor unpacks."

- id: D.4.10
  title: "Images hold no secrets"
  manual: "Each container's own scan lists them; `fanward compliance --image` also reads deleted layers."
  remediation: "Pass secrets at run time, and replace any that an image has held."

- id: D.4.11
  title: "Packages are verified before they are installed"
  level: 2
  manual: "It takes a person's judgement."
  evidence: "docker images"
  remediation: "Check signatures or hashes of all that a build downloads."

- id: D.4.12
  title: "Signed artefacts are validated"
  level: 2
  manual: "It takes a person's judgement."
  evidence: "docker images"
  remediation: "Validate signatures before an image is pushed to your registry."

- id: D.5.1
  title: "Swarm mode is off"
  all:
    - {probe: "docker info Swarm.LocalNodeState", expect: "eq inactive"}
  remediation: "Run docker swarm leave, or waive this check on a swarm node."

- id: D.6.1
  title: "Unused images do not pile up"
  manual: "It takes a person's judgement."
  evidence: "docker info Images"
  remediation: "Remove them with docker image prune."

- id: D.6.2
  title: "Stopped containers do not pile up"
  manual: "It takes a person's judgement."
  evidence: "docker info Containers ContainersRunning ContainersStopped"
  remediation: "Remove them with docker container prune."

- id: D.7.1
  title: "The swarm has few managers"
  needs: "docker swarm"
  all:
    - {probe: "docker info Swarm.Managers", expect: "lte 7"}
  remediation: "Keep three, five or seven managers, and demote the others."

- id: D.7.2
  title: "The swarm listens on one interface"
  needs: "docker swarm"
  all:
    - {probe: "listening 2377", expect: "notregex ^(0\\.0\\.0\\.0|::)$"}
  remediation: "Join the swarm again with --listen-addr."

- id: D.7.3
  title: "Overlay networks are encrypted"
  needs: "docker swarm"
  all:
    - {probe: "docker overlays", expect: "eq true"}
  remediation: "Create each overlay network with --opt encrypted."

- id: D.7.4
  title: "The swarm's secrets are Docker secrets"
  needs: "docker swarm"
  manual: "It takes a person's judgement."
  evidence: "docker count /secrets"
  remediation: "Keep secrets with docker secret, not in variables or images."

- id: D.7.5
  title: "Managers lock themselves"
  needs: "docker swarm"
  all:
    - {probe: "docker info Swarm.Cluster.Spec.EncryptionConfig.AutoLockManagers", expect: "eq true"}
  remediation: "Run docker swarm update --autolock=true."

- id: D.7.6
  title: "The unlock key is rotated"
  needs: "docker swarm"
  manual: "It takes a person's judgement."
  evidence: "docker info Swarm.Cluster.UpdatedAt"
  remediation: "Run docker swarm unlock-key --rotate at set times."

- id: D.7.7
  title: "Node certificates are rotated often enough"
  needs: "docker swarm"
  manual: "It takes a person's judgement."
  evidence: "docker info Swarm.Cluster.Spec.CAConfig.NodeCertExpiry"
  remediation: "Shorten their life with docker swarm update --cert-expiry."

- id: D.7.8
  title: "The swarm's CA is rotated"
  needs: "docker swarm"
  manual: "It takes a person's judgement."
  evidence: "docker info Swarm.Cluster.CreatedAt Swarm.Cluster.RootRotationInProgress"
  remediation: "Run docker swarm ca --rotate at set times."

- id: D.7.9
  title: "Management and data traffic use different interfaces"
  needs: "docker swarm"
  manual: "It takes a person's judgement."
  evidence: "docker info Swarm.NodeAddr"
  remediation: "Give --advertise-addr and --data-path-addr different interfaces."
