# The distributions of Kubernetes, and where each keeps the files that no flag names. The first one
# of whose `marks` exists is the node's.
#
# marks     Paths that only this distribution has.
# servers   Paths that only a node with the control plane has, where no manifest shows that.
# managed   Its provider runs the control plane.
# admin     The administrator's kubeconfigs.
# cni       The directories of CNI files, beside the usual ones.
# units     The systemd units that may start the kubelet.
# lacks     What it does without, with the reason: `manifests`, `admin` or `unit`.

- name: k3s
  marks: [/var/lib/rancher/k3s/agent, /var/lib/rancher/k3s/server]
  admin: [/etc/rancher/k3s/k3s.yaml]
  cni: [/var/lib/rancher/k3s/agent/etc/cni/net.d]
  units: [k3s.service, k3s-agent.service]
- name: RKE2
  marks: [/var/lib/rancher/rke2/agent, /var/lib/rancher/rke2/server]
  admin: [/etc/rancher/rke2/rke2.yaml, /var/lib/rancher/rke2/server/cred/admin.kubeconfig]
  units: [rke2-server.service, rke2-agent.service]
- name: Talos
  marks: [/system/secrets/kubernetes, /system/secrets/kubelet, /system/run/machined]
  servers: [/system/secrets/kubernetes/kube-apiserver]
  lacks:
    manifests: Talos makes the pods' manifests from its machine configuration
    admin: Talos keeps no administrator's kubeconfig on the node
    unit: Talos has no systemd
- name: MicroK8s
  marks: [/var/snap/microk8s/current/args]
  admin: [/var/snap/microk8s/current/credentials/client.config]
  cni: [/var/snap/microk8s/current/args/cni-network]
  units: [snap.microk8s.daemon-kubelite.service]
- name: k0s
  marks: [/var/lib/k0s/bin, /var/lib/k0s/pki]
  servers: [/var/lib/k0s/pki/admin.conf]
  admin: [/var/lib/k0s/pki/admin.conf]
  units: [k0scontroller.service, k0sworker.service]
  lacks: {manifests: k0s starts the control plane itself}
- name: MicroShift
  marks: [/var/lib/microshift/resources]
  admin: [/var/lib/microshift/resources/kubeadmin/kubeconfig]
  units: [microshift.service]
- name: OpenShift
  marks: [/etc/kubernetes/static-pod-resources, /etc/machine-config-daemon]
  admin:
    - /etc/kubernetes/static-pod-resources/kube-apiserver-certs/secrets/node-kubeconfigs/lb-ext.kubeconfig
    - /etc/kubernetes/static-pod-resources/kube-apiserver-certs/secrets/node-kubeconfigs/lb-int.kubeconfig
    - /etc/kubernetes/static-pod-resources/kube-apiserver-certs/secrets/node-kubeconfigs/localhost.kubeconfig
    - /etc/kubernetes/static-pod-resources/kube-apiserver-certs/secrets/node-kubeconfigs/localhost-recovery.kubeconfig
  cni: [/etc/kubernetes/cni/net.d]
- name: RKE
  marks: [/etc/kubernetes/ssl/kubecfg-kube-node.yaml]
  servers: [/etc/kubernetes/ssl/kube-apiserver-key.pem]
  lacks:
    manifests: RKE runs the control plane in Docker containers
    admin: RKE keeps no administrator's kubeconfig on the node
    unit: RKE runs the kubelet in a Docker container
- name: minikube
  marks: [/var/lib/minikube/certs]
  admin: [/var/lib/minikube/kubeconfig]
- name: kOps
  marks: [/opt/kops/conf]
  admin: [/root/.kube/config]
- {name: kubeadm, marks: [/var/lib/kubelet/kubeadm-flags.env]}
- {name: EKS, managed: true, marks: [/etc/eks]}
- {name: GKE, managed: true, marks: [/home/kubernetes/kubelet-config.yaml, /home/kubernetes/kube-env]}
- {name: AKS, managed: true, marks: [/opt/azure/containers, /etc/kubernetes/azure.json]}
- {name: Kubernetes, marks: [/var/lib/kubelet/pods, /etc/kubernetes/kubelet.conf]}
