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
      - {filter: /var/run/secrets/pods.eks.amazonaws.com/serviceaccount/eks-pod-identity-token, behavior: block_access, attack: [T1528]}
      - {filter: /var/run/secrets/azure/tokens/, behavior: block_access, attack: [T1528]}
      # Password hashes, and the backups that the tools leave.
      - {filter: /etc/shadow, behavior: block_access, attack: [T1003.008]}
      - {filter: /etc/shadow-, behavior: block_access, attack: [T1003.008]}
      - {filter: /etc/gshadow, behavior: block_access, attack: [T1003.008]}
      - {filter: /etc/gshadow-, behavior: block_access, attack: [T1003.008]}
      # The SSH server's keys.
      - {filter: /etc/ssh/ssh_host_*_key, behavior: block_access, attack: [T1552.004]}
      # What SSH and other tools keep in a home directory. The homes outside /home are named one by one,
      # because a pattern such as /var/lib/* would make opens wait in every database's directory. If an
      # image has another home, add its rules in a file of your own.
      - {filter: /root/.ssh/id_*, behavior: block_access, attack: [T1552.004]}
      - {filter: /home/*/.ssh/id_*, behavior: block_access, attack: [T1552.004]}
      - {filter: "/{app,var/jenkins_home,var/lib/postgresql,var/www}/.ssh/id_*", behavior: block_access, attack: [T1552.004]}
      - {filter: /root/.aws/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: "/{home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.aws/credentials", behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.aws/sso/cache/*.json", behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.azure/msal_token_cache.json", behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.cargo/credentials*", behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.config/containers/auth.json", behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.config/gcloud/, recursive: true, behavior: block_access, attack: [T1552.001]}
      - {filter: "/{home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.config/gcloud/", recursive: true, behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.config/gh/hosts.yml", behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.config/git/credentials", behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.docker/config.json, behavior: block_access, attack: [T1552.001]}
      - {filter: "/{home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.docker/config.json", behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.git-credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: "/{home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.git-credentials", behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.kube/config, behavior: block_access, attack: [T1552.001]}
      - {filter: "/{home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.kube/config", behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.netrc, behavior: block_access, attack: [T1552.001]}
      - {filter: "/{home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.netrc", behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.npmrc", behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.pgpass", behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.pypirc", behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.terraform.d/credentials.tfrc.json", behavior: block_access, attack: [T1552.001]}
      - {filter: "/{root,home/*,app,var/jenkins_home,var/lib/postgresql,var/www}/.vault-token", behavior: block_access, attack: [T1552.001]}
