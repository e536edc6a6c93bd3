# The checks of a Kubernetes node, numbered as in CIS Kubernetes 1.12.

- id: K.1.1.1
  title: "The API server's pod manifest: mode 600 or stricter"
  type: master
  needs: "running apiserver"
  all:
    - {probe: "mode manifest apiserver", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.1.1.2
  title: "The API server's pod manifest: owned by root:root"
  type: master
  needs: "running apiserver"
  all:
    - {probe: "owner manifest apiserver", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.1.1.3
  title: "The controller manager's pod manifest: mode 600 or stricter"
  type: master
  needs: "running controller"
  all:
    - {probe: "mode manifest controller", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.1.1.4
  title: "The controller manager's pod manifest: owned by root:root"
  type: master
  needs: "running controller"
  all:
    - {probe: "owner manifest controller", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.1.1.5
  title: "The scheduler's pod manifest: mode 600 or stricter"
  type: master
  needs: "running scheduler"
  all:
    - {probe: "mode manifest scheduler", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.1.1.6
  title: "The scheduler's pod manifest: owned by root:root"
  type: master
  needs: "running scheduler"
  all:
    - {probe: "owner manifest scheduler", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.1.1.7
  title: "etcd's pod manifest: mode 600 or stricter"
  type: master
  needs: "running etcd"
  all:
    - {probe: "mode manifest etcd", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.1.1.8
  title: "etcd's pod manifest: owned by root:root"
  type: master
  needs: "running etcd"
  all:
    - {probe: "owner manifest etcd", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.1.1.9
  title: "CNI files: mode 600 or stricter"
  type: master
  needs: "running apiserver"
  all:
    - {probe: "mode cni files", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.1.1.10
  title: "CNI files: owned by root:root"
  type: master
  needs: "running apiserver"
  all:
    - {probe: "owner cni files", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.1.1.11
  title: "etcd's data directory: mode 700 or stricter"
  type: master
  needs: "running etcd"
  all:
    - {probe: "mode required etcd --data-dir =/var/lib/etcd", expect: "bitmask 700"}
  remediation: "Run chmod 700 on each path that is named."

- id: K.1.1.12
  title: "etcd's data directory: owned by etcd:etcd"
  type: master
  needs: "running etcd"
  all:
    - {probe: "owner required etcd --data-dir =/var/lib/etcd", expect: "eq etcd:etcd"}
  remediation: "Run chown etcd:etcd on each path that is named."

- id: K.1.1.13
  title: "The administrator's kubeconfig: mode 600 or stricter"
  type: master
  needs: "running apiserver"
  all:
    - {probe: "mode admin kubeconfig", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.1.1.14
  title: "The administrator's kubeconfig: owned by root:root"
  type: master
  needs: "running apiserver"
  all:
    - {probe: "owner admin kubeconfig", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.1.1.15
  title: "The scheduler's kubeconfig: mode 600 or stricter"
  type: master
  all:
    - {probe: "mode required scheduler --kubeconfig =/etc/kubernetes/scheduler.conf", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.1.1.16
  title: "The scheduler's kubeconfig: owned by root:root"
  type: master
  all:
    - {probe: "owner required scheduler --kubeconfig =/etc/kubernetes/scheduler.conf", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.1.1.17
  title: "The controller manager's kubeconfig: mode 600 or stricter"
  type: master
  all:
    - {probe: "mode required controller --kubeconfig =/etc/kubernetes/controller-manager.conf", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.1.1.18
  title: "The controller manager's kubeconfig: owned by root:root"
  type: master
  all:
    - {probe: "owner required controller --kubeconfig =/etc/kubernetes/controller-manager.conf", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.1.1.19
  title: "The PKI directory and all in it: owned by root:root"
  type: master
  needs: "running apiserver"
  all:
    - {probe: "owner pki all", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.1.1.20
  title: "PKI certificates: mode 644 or stricter"
  type: master
  needs: "running apiserver"
  all:
    - {probe: "mode pki certificates", expect: "bitmask 644"}
  remediation: "Run chmod 644 on each path that is named."

- id: K.1.1.21
  title: "PKI keys: mode 600 or stricter"
  type: master
  needs: "running apiserver"
  all:
    - {probe: "mode pki keys", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.1.2.1
  title: "The API server refuses anonymous requests"
  type: master
  all:
    - {probe: "apiserver anonymous", expect: "eq false"}
  remediation: "Start kube-apiserver with --anonymous-auth=false."

- id: K.1.2.2
  title: "The API server has no file of static tokens"
  type: master
  all:
    - {probe: "apiserver --token-auth-file", expect: "unset"}
  remediation: "Start kube-apiserver without --token-auth-file."

- id: K.1.2.3
  title: "Services cannot claim external addresses"
  type: master
  all:
    - {probe: "apiserver --enable-admission-plugins", expect: "includes DenyServiceExternalIPs"}
  remediation: "Start kube-apiserver with DenyServiceExternalIPs in --enable-admission-plugins."

- id: K.1.2.4
  title: "The API server shows kubelets a certificate"
  type: master
  all:
    - {probe: "apiserver --kubelet-client-certificate", expect: "set"}
    - {probe: "apiserver --kubelet-client-key", expect: "set"}
  remediation: "Start kube-apiserver with --kubelet-client-certificate and --kubelet-client-key."

- id: K.1.2.5
  title: "The API server verifies kubelets' certificates"
  type: master
  all:
    - {probe: "apiserver --kubelet-certificate-authority", expect: "set"}
  remediation: "Start kube-apiserver with --kubelet-certificate-authority."

- id: K.1.2.6
  title: "The API server does not allow every request"
  type: master
  all:
    - {probe: "apiserver authorizers", expect: "excludes AlwaysAllow"}
  remediation: "Start kube-apiserver without AlwaysAllow in --authorization-mode or --authorization-config."

- id: K.1.2.7
  title: "Kubelets are authorised for their own node alone"
  type: master
  all:
    - {probe: "apiserver authorizers", expect: "includes Node"}
  remediation: "Start kube-apiserver with Node in --authorization-mode or --authorization-config."

- id: K.1.2.8
  title: "Requests are authorised by role"
  type: master
  all:
    - {probe: "apiserver authorizers", expect: "includes RBAC"}
  remediation: "Start kube-apiserver with RBAC in --authorization-mode or --authorization-config."

- id: K.1.2.9
  title: "The rate of events is limited"
  type: master
  all:
    - {probe: "apiserver --enable-admission-plugins", expect: "includes EventRateLimit"}
  remediation: "Start kube-apiserver with EventRateLimit in --enable-admission-plugins."

- id: K.1.2.10
  title: "Admission control cannot be bypassed"
  type: master
  all:
    - {probe: "apiserver --enable-admission-plugins", expect: "unset or excludes AlwaysAdmit"}
  remediation: "Start kube-apiserver without AlwaysAdmit in --enable-admission-plugins."

- id: K.1.2.11
  title: "Every pod has to be allowed to pull its image"
  type: master
  all:
    - {probe: "apiserver --enable-admission-plugins", expect: "includes AlwaysPullImages"}
  remediation: "Start kube-apiserver with AlwaysPullImages in --enable-admission-plugins."

- id: K.1.2.12
  title: "Pods are given a service account"
  type: master
  all:
    - {probe: "apiserver --disable-admission-plugins", expect: "unset or excludes ServiceAccount"}
  remediation: "Start kube-apiserver without ServiceAccount in --disable-admission-plugins."

- id: K.1.2.13
  title: "Nothing is created in a missing or ending namespace"
  type: master
  all:
    - {probe: "apiserver --disable-admission-plugins", expect: "unset or excludes NamespaceLifecycle"}
  remediation: "Start kube-apiserver without NamespaceLifecycle in --disable-admission-plugins."

- id: K.1.2.14
  title: "A kubelet can change only its own node and pods"
  type: master
  all:
    - {probe: "apiserver --enable-admission-plugins", expect: "includes NodeRestriction"}
  remediation: "Start kube-apiserver with NodeRestriction in --enable-admission-plugins."

- id: K.1.2.15
  title: "The API server's profiler is off"
  type: master
  all:
    - {probe: "apiserver --profiling =true", expect: "eq false"}
  remediation: "Start kube-apiserver with --profiling=false."

- id: K.1.2.16
  title: "The API server keeps an audit log"
  type: master
  all:
    - {probe: "apiserver --audit-log-path", expect: "set"}
  remediation: "Start kube-apiserver with --audit-log-path."

- id: K.1.2.17
  title: "Audit logs are kept for 30 days"
  type: master
  all:
    - {probe: "apiserver --audit-log-maxage", expect: "gte 30"}
  remediation: "Start kube-apiserver with --audit-log-maxage=30 or more."

- id: K.1.2.18
  title: "Ten old audit logs are kept"
  type: master
  all:
    - {probe: "apiserver --audit-log-maxbackup", expect: "gte 10"}
  remediation: "Start kube-apiserver with --audit-log-maxbackup=10 or more."

- id: K.1.2.19
  title: "An audit log grows to 100 MB before it is rotated"
  type: master
  all:
    - {probe: "apiserver --audit-log-maxsize", expect: "gte 100"}
  remediation: "Start kube-apiserver with --audit-log-maxsize=100 or more."

- id: K.1.2.20
  title: "The time-out of requests suits this cluster"
  type: master
  needs: "running apiserver"
  manual: "It takes a person's judgement."
  evidence: "apiserver --request-timeout =1m0s"
  remediation: "Change --request-timeout only if a minute is too short or too long for your clients."

- id: K.1.2.21
  title: "A deleted service account's tokens stop working"
  type: master
  all:
    - {probe: "apiserver --service-account-lookup =true", expect: "eq true"}
  remediation: "Start kube-apiserver with --service-account-lookup=true."

- id: K.1.2.22
  title: "Service account tokens have a key of their own"
  type: master
  all:
    - {probe: "apiserver --service-account-key-file", expect: "set"}
  remediation: "Start kube-apiserver with --service-account-key-file."

- id: K.1.2.23
  title: "The API server shows etcd a certificate"
  type: master
  needs: "apiserver etcd-over-network"
  all:
    - {probe: "apiserver --etcd-certfile", expect: "set"}
    - {probe: "apiserver --etcd-keyfile", expect: "set"}
  remediation: "Start kube-apiserver with --etcd-certfile and --etcd-keyfile."

- id: K.1.2.24
  title: "The API server has a certificate that you issued"
  type: master
  all:
    - {probe: "apiserver --tls-cert-file", expect: "set"}
    - {probe: "apiserver --tls-private-key-file", expect: "set"}
  remediation: "Start kube-apiserver with --tls-cert-file and --tls-private-key-file."

- id: K.1.2.25
  title: "The API server verifies client certificates"
  type: master
  all:
    - {probe: "apiserver --client-ca-file", expect: "set"}
  remediation: "Start kube-apiserver with --client-ca-file."

- id: K.1.2.26
  title: "The API server verifies etcd's certificate"
  type: master
  needs: "apiserver etcd-over-network"
  all:
    - {probe: "apiserver --etcd-cafile", expect: "set"}
  remediation: "Start kube-apiserver with --etcd-cafile."

- id: K.1.2.27
  title: "Encryption at rest is configured"
  type: master
  all:
    - {probe: "apiserver --encryption-provider-config", expect: "set"}
  remediation: "Start kube-apiserver with --encryption-provider-config."

- id: K.1.2.28
  title: "Data is written with a strong encryption provider"
  type: master
  all:
    - {probe: "apiserver encryption-providers", expect: "valid_elements aescbc,kms,secretbox"}
  remediation: "Put aescbc, kms or secretbox first among the providers of each resource."

- id: K.1.2.29
  title: "The API server offers only strong ciphers"
  type: master
  all:
    - {probe: "apiserver --tls-cipher-suites", expect: "valid_elements TLS_AES_128_GCM_SHA256,TLS_AES_256_GCM_SHA384,TLS_CHACHA20_POLY1305_SHA256,TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305,TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305,TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256"}
  remediation: "Start kube-apiserver with only TLS 1.3 suites, and ECDHE suites with GCM or ChaCha20, in --tls-cipher-suites."

- id: K.1.2.30
  title: "Service account tokens are not extended to a year"
  type: master
  all:
    - {probe: "apiserver --service-account-extend-token-expiration =true", expect: "eq false"}
  remediation: "Start kube-apiserver with --service-account-extend-token-expiration=false."

- id: K.1.3.1
  title: "Ended pods are collected at a threshold that you chose"
  type: master
  all:
    - {probe: "controller --terminated-pod-gc-threshold", expect: "set"}
  remediation: "Start kube-controller-manager with --terminated-pod-gc-threshold."

- id: K.1.3.2
  title: "The controller manager's profiler is off"
  type: master
  all:
    - {probe: "controller --profiling =true", expect: "eq false"}
  remediation: "Start kube-controller-manager with --profiling=false."

- id: K.1.3.3
  title: "Each controller has credentials of its own"
  type: master
  all:
    - {probe: "controller --use-service-account-credentials =false", expect: "eq true"}
  remediation: "Start kube-controller-manager with --use-service-account-credentials=true."

- id: K.1.3.4
  title: "Service account tokens are signed with a key that can be rotated"
  type: master
  all:
    - {probe: "controller --service-account-private-key-file", expect: "set"}
  remediation: "Start kube-controller-manager with --service-account-private-key-file."

- id: K.1.3.5
  title: "Pods can verify the API server"
  type: master
  all:
    - {probe: "controller --root-ca-file", expect: "set"}
  remediation: "Start kube-controller-manager with --root-ca-file."

- id: K.1.3.6
  title: "The controller manager lets kubelets rotate their serving certificates"
  level: 2
  type: master
  all:
    - {probe: "controller --feature-gates", expect: "unset or excludes RotateKubeletServerCertificate=false"}
  remediation: "Start kube-controller-manager without RotateKubeletServerCertificate=false in --feature-gates."

- id: K.1.3.7
  title: "The controller manager listens on loopback alone"
  type: master
  all:
    - {probe: "controller --bind-address =0.0.0.0", expect: "regex ^(127\\.|::1$)"}
  remediation: "Start kube-controller-manager with --bind-address=127.0.0.1."

- id: K.1.4.1
  title: "The scheduler's profiler is off"
  type: master
  all:
    - {probe: "scheduler --profiling =true", expect: "eq false"}
  remediation: "Start kube-scheduler with --profiling=false."

- id: K.1.4.2
  title: "The scheduler listens on loopback alone"
  type: master
  all:
    - {probe: "scheduler --bind-address =0.0.0.0", expect: "regex ^(127\\.|::1$)"}
  remediation: "Start kube-scheduler with --bind-address=127.0.0.1."

- id: K.2.1
  title: "etcd serves clients over TLS"
  type: master
  all:
    - {probe: "etcd --cert-file", expect: "set"}
    - {probe: "etcd --key-file", expect: "set"}
  remediation: "Start etcd with --cert-file and --key-file."

- id: K.2.2
  title: "etcd demands certificates of clients"
  type: master
  all:
    - {probe: "etcd --client-cert-auth =false", expect: "eq true"}
  remediation: "Start etcd with --client-cert-auth=true."

- id: K.2.3
  title: "etcd shows clients no self-signed certificate"
  type: master
  all:
    - {probe: "etcd --auto-tls =false", expect: "eq false"}
  remediation: "Start etcd with --auto-tls=false."

- id: K.2.4
  title: "etcd talks to its peers over TLS"
  type: master
  all:
    - {probe: "etcd --peer-cert-file", expect: "set"}
    - {probe: "etcd --peer-key-file", expect: "set"}
  remediation: "Start etcd with --peer-cert-file and --peer-key-file."

- id: K.2.5
  title: "etcd demands certificates of peers"
  type: master
  all:
    - {probe: "etcd --peer-client-cert-auth =false", expect: "eq true"}
  remediation: "Start etcd with --peer-client-cert-auth=true."

- id: K.2.6
  title: "etcd shows peers no self-signed certificate"
  type: master
  all:
    - {probe: "etcd --peer-auto-tls =false", expect: "eq false"}
  remediation: "Start etcd with --peer-auto-tls=false."

- id: K.2.7
  title: "etcd trusts another CA than the cluster's"
  level: 2
  type: master
  all:
    - {probe: "etcd own-ca", expect: "eq true"}
  remediation: "Issue etcd's certificates from a CA of their own, and name it in --trusted-ca-file."

- id: K.3.1.1
  title: "People do not sign in with client certificates"
  type: master
  needs: "running apiserver"
  manual: "It takes a person's judgement."
  evidence: "apiserver --client-ca-file"
  remediation: "Have people sign in through an identity provider, such as OIDC."

- id: K.3.1.2
  title: "People do not sign in with service account tokens"
  type: master
  needs: "running apiserver"
  manual: "It takes a person's judgement."
  evidence: "apiserver issuers"
  remediation: "Have people sign in through an identity provider, such as OIDC."

- id: K.3.1.3
  title: "People do not sign in with bootstrap tokens"
  type: master
  needs: "running apiserver"
  manual: "It takes a person's judgement."
  evidence: "apiserver --enable-bootstrap-token-auth =false"
  remediation: "Have people sign in through an identity provider, such as OIDC."

- id: K.3.2.1
  title: "There is an audit policy"
  type: master
  all:
    - {probe: "apiserver --audit-policy-file", expect: "set"}
  remediation: "Start kube-apiserver with --audit-policy-file."

- id: K.3.2.2
  title: "The audit policy covers what matters"
  level: 2
  type: master
  needs: "running apiserver"
  manual: "It takes a person's judgement."
  evidence: "apiserver --audit-policy-file"
  remediation: "Log access to secrets and tokens as metadata, changes to workloads, and exec, proxy and port-forward."

- id: K.4.1.1
  title: "The kubelet's systemd unit: mode 600 or stricter"
  type: worker
  needs: "running kubelet"
  all:
    - {probe: "mode kubelet unit", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.4.1.2
  title: "The kubelet's systemd unit: owned by root:root"
  type: worker
  needs: "running kubelet"
  all:
    - {probe: "owner kubelet unit", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.4.1.3
  title: "kube-proxy's kubeconfig: mode 600 or stricter"
  type: worker
  all:
    - {probe: "mode required proxy --kubeconfig", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.4.1.4
  title: "kube-proxy's kubeconfig: owned by root:root"
  type: worker
  all:
    - {probe: "owner required proxy --kubeconfig", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.4.1.5
  title: "The kubelet's kubeconfig: mode 600 or stricter"
  type: worker
  all:
    - {probe: "mode required kubelet --kubeconfig", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.4.1.6
  title: "The kubelet's kubeconfig: owned by root:root"
  type: worker
  all:
    - {probe: "owner required kubelet --kubeconfig", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.4.1.7
  title: "The kubelet's client CA: mode 644 or stricter"
  type: worker
  all:
    - {probe: "mode required kubelet --client-ca-file", expect: "bitmask 644"}
  remediation: "Run chmod 644 on each path that is named."

- id: K.4.1.8
  title: "The kubelet's client CA: owned by root:root"
  type: worker
  all:
    - {probe: "owner required kubelet --client-ca-file", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.4.1.9
  title: "The kubelet's configuration files: mode 600 or stricter"
  type: worker
  all:
    - {probe: "mode kubelet files", expect: "bitmask 600"}
  remediation: "Run chmod 600 on each path that is named."

- id: K.4.1.10
  title: "The kubelet's configuration files: owned by root:root"
  type: worker
  all:
    - {probe: "owner kubelet files", expect: "eq root:root"}
  remediation: "Run chown root:root on each path that is named."

- id: K.4.2.1
  title: "The kubelet refuses anonymous requests"
  type: worker
  all:
    - {probe: "kubelet --anonymous-auth", expect: "eq false"}
  remediation: "In the kubelet's configuration, set authentication.anonymous.enabled to false, and remove any flag that overrides it."

- id: K.4.2.2
  title: "The kubelet does not allow every request"
  type: worker
  all:
    - {probe: "kubelet --authorization-mode", expect: "noteq AlwaysAllow"}
  remediation: "In the kubelet's configuration, set authorization.mode to Webhook, and remove any flag that overrides it."

- id: K.4.2.3
  title: "The kubelet verifies client certificates"
  type: worker
  all:
    - {probe: "kubelet --client-ca-file", expect: "set"}
  remediation: "In the kubelet's configuration, set authentication.x509.clientCAFile, and remove any flag that overrides it."

- id: K.4.2.4
  title: "The kubelet's read-only port is closed"
  type: worker
  all:
    - {probe: "kubelet --read-only-port", expect: "eq 0"}
  remediation: "In the kubelet's configuration, set readOnlyPort to 0, and remove any flag that overrides it."

- id: K.4.2.5
  title: "Idle streams to the kubelet time out"
  type: worker
  all:
    - {probe: "kubelet --streaming-connection-idle-timeout", expect: "regex [1-9]"}
  remediation: "In the kubelet's configuration, set streamingConnectionIdleTimeout to a few minutes, and remove any flag that overrides it."

- id: K.4.2.6
  title: "The kubelet keeps its iptables chains"
  type: worker
  all:
    - {probe: "kubelet --make-iptables-util-chains", expect: "eq true"}
  remediation: "In the kubelet's configuration, set makeIPTablesUtilChains to true, and remove any flag that overrides it."

- id: K.4.2.7
  title: "The kubelet uses the host's own name"
  type: worker
  all:
    - {probe: "kubelet --hostname-override", expect: "unset"}
  remediation: "Start the kubelet without --hostname-override."

- id: K.4.2.8
  title: "The kubelet's limit on events drops few of them"
  level: 2
  type: worker
  any:
    - {probe: "kubelet --event-qps", expect: "eq 0"}
    - {probe: "kubelet --event-qps", expect: "gte 5"}
  remediation: "Set eventRecordQPS to 5 or more, or to 0 for no limit."

- id: K.4.2.9
  title: "The kubelet has a serving certificate that you issued"
  type: worker
  all:
    - {probe: "kubelet serving-certificate", expect: "eq true"}
  remediation: "Set tlsCertFile and tlsPrivateKeyFile, or set serverTLSBootstrap to true."

- id: K.4.2.10
  title: "The kubelet rotates its client certificate"
  type: worker
  all:
    - {probe: "kubelet --rotate-certificates", expect: "eq true"}
  remediation: "In the kubelet's configuration, set rotateCertificates to true, and remove any flag that overrides it."

- id: K.4.2.11
  title: "The kubelet may rotate its serving certificate"
  type: worker
  all:
    - {probe: "kubelet --feature-gates", expect: "unset or excludes RotateKubeletServerCertificate=false"}
  remediation: "In the kubelet's configuration, do not turn the feature gate RotateKubeletServerCertificate off, and remove any flag that overrides it."

- id: K.4.2.12
  title: "The kubelet offers only strong ciphers"
  type: worker
  all:
    - {probe: "kubelet --tls-cipher-suites", expect: "valid_elements TLS_AES_128_GCM_SHA256,TLS_AES_256_GCM_SHA384,TLS_CHACHA20_POLY1305_SHA256,TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305,TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305,TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256"}
  remediation: "In the kubelet's configuration, list only TLS 1.3 suites, and ECDHE suites with GCM or ChaCha20, in tlsCipherSuites, and remove any flag that overrides it."

- id: K.4.2.13
  title: "The processes of each pod are limited"
  type: worker
  all:
    - {probe: "kubelet --pod-max-pids", expect: "gt 0"}
  remediation: "In the kubelet's configuration, set podPidsLimit, and remove any flag that overrides it."

- id: K.4.2.14
  title: "Pods get a seccomp profile by default"
  type: worker
  all:
    - {probe: "kubelet --seccomp-default", expect: "eq true"}
  remediation: "In the kubelet's configuration, set seccompDefault to true, and remove any flag that overrides it."

- id: K.4.3.1
  title: "kube-proxy serves metrics on loopback alone"
  type: worker
  all:
    - {probe: "proxy --metrics-bind-address =127.0.0.1:10249", expect: "regex ^(127\\.|\\[?::1\\b|localhost)"}
  remediation: "Set metricsBindAddress to 127.0.0.1:10249."

- id: K.5.1.1
  title: "cluster-admin is bound only where it is needed"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Review its bindings, and give narrower roles instead."

- id: K.5.1.2
  title: "Few subjects may read secrets"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Review the roles that grant this, and remove the bindings that are not needed."

- id: K.5.1.3
  title: "Roles use few wildcards"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Name resources and verbs in each role."

- id: K.5.1.4
  title: "Few subjects may create pods"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Review the roles that grant this, and remove the bindings that are not needed."

- id: K.5.1.5
  title: "Default service accounts are not in use"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Give each workload its own account, and turn off the default one's token."

- id: K.5.1.6
  title: "Only pods that call the API get a token"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Set automountServiceAccountToken to false elsewhere."

- id: K.5.1.7
  title: "Nobody is in system:masters"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Issue no credentials for that group: they cannot be revoked."

- id: K.5.1.8
  title: "Few subjects may bind, impersonate or escalate"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Review the roles that grant this, and remove the bindings that are not needed."

- id: K.5.1.9
  title: "Few subjects may create persistent volumes"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Review the roles that grant this, and remove the bindings that are not needed."

- id: K.5.1.10
  title: "Few subjects may use the proxy of nodes"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Review the roles that grant this, and remove the bindings that are not needed."

- id: K.5.1.11
  title: "Few subjects may approve certificate requests"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Review the roles that grant this, and remove the bindings that are not needed."

- id: K.5.1.12
  title: "Few subjects may change webhook configurations"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Review the roles that grant this, and remove the bindings that are not needed."

- id: K.5.1.13
  title: "Few subjects may create service account tokens"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Review the roles that grant this, and remove the bindings that are not needed."

- id: K.5.2.1
  title: "Some admission policy governs pods"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Use Pod Security admission, or another policy engine, in every namespace with workloads."

- id: K.5.2.2
  title: "Few pods are admitted that are privileged"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.2.3
  title: "Few pods are admitted that share the host's pid namespace"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.2.4
  title: "Few pods are admitted that share the host's IPC namespace"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.2.5
  title: "Few pods are admitted that share the host's network"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.2.6
  title: "Few pods are admitted that may gain privileges"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.2.7
  title: "Few pods are admitted that run as root"
  level: 2
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.2.8
  title: "Few pods are admitted that keep NET_RAW"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.2.9
  title: "Few pods are admitted that add capabilities"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.2.10
  title: "Few pods are admitted that are Windows host processes"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.2.11
  title: "Few pods are admitted that mount host paths"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.2.12
  title: "Few pods are admitted that use host ports"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Refuse such pods by an admission policy in each namespace that does not need them."

- id: K.5.3.1
  title: "The network plug-in enforces network policies"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Choose one that does."

- id: K.5.3.2
  title: "Every namespace has a network policy"
  level: 2
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Begin each with one that denies all traffic."

- id: K.5.4.1
  title: "Secrets reach pods as files rather than variables"
  level: 2
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Mount them as volumes."

- id: K.5.4.2
  title: "An external store of secrets was considered"
  level: 2
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Consider one if you need rotation, or auditing of each read."

- id: K.5.5.1
  title: "The origin of images is checked at admission"
  level: 2
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Use ImagePolicyWebhook or a signature policy."

- id: K.5.6.1
  title: "Namespaces set teams and applications apart"
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Give each its own."

- id: K.5.6.2
  title: "Pods use the runtime's seccomp profile"
  level: 2
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Set seccompProfile to RuntimeDefault."

- id: K.5.6.3
  title: "Pods have a security context"
  level: 2
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Set one for each pod and container."

- id: K.5.6.4
  title: "The default namespace is not in use"
  level: 2
  type: master
  needs: "running any"
  manual: "It needs the cluster's API, which fanward does not call."
  remediation: "Move its workloads to namespaces of their own."
