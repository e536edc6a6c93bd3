# Who reads credentials. These rules list no application: let each service learn its own in
# Discover, or add them with `fanward suggest`, before it goes to Protect.
version: 1
groups:
  - name: pack.credentials
    comment: Credentials and service-account tokens
    criteria: [{key: container, op: "=", value: "*"}]
    rules:
      # Tokens that Kubernetes and the clouds mount.
      - {filter: /var/run/secrets/kubernetes.io/serviceaccount/token, behavior: block_access, attack: [T1528]}
      - {filter: /var/run/secrets/eks.amazonaws.com/serviceaccount/token, behavior: block_access, attack: [T1528]}
      - {filter: /var/run/secrets/azure/tokens/, behavior: block_access, attack: [T1528]}
      # Password hashes.
      - {filter: /etc/shadow, behavior: block_access, attack: [T1003.008]}
      - {filter: /etc/gshadow, behavior: block_access, attack: [T1003.008]}
      # Private keys.
      - {filter: /root/.ssh/id_*, behavior: block_access, attack: [T1552.004]}
      - {filter: /home/*/.ssh/id_*, behavior: block_access, attack: [T1552.004]}
      - {filter: /etc/ssh/ssh_host_*_key, behavior: block_access, attack: [T1552.004]}
      # What command-line tools keep.
      - {filter: /root/.aws/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.config/gcloud/, recursive: true, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.docker/config.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.git-credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.kube/config, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.netrc, behavior: block_access, attack: [T1552.001]}
