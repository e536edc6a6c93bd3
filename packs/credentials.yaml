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
      # In /root.
      - {filter: /root/.ssh/id_*, behavior: block_access, attack: [T1552.004]}
      - {filter: /root/.aws/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.aws/sso/cache/*.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.azure/msal_token_cache.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.cargo/credentials*, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.config/containers/auth.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.config/gcloud/, recursive: true, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.config/gh/hosts.yml, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.config/git/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.docker/config.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.git-credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.kube/config, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.netrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.npmrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.pgpass, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.pypirc, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.terraform.d/credentials.tfrc.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /root/.vault-token, behavior: block_access, attack: [T1552.001]}
      # In /home/*.
      - {filter: /home/*/.ssh/id_*, behavior: block_access, attack: [T1552.004]}
      - {filter: /home/*/.aws/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.aws/sso/cache/*.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.azure/msal_token_cache.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.cargo/credentials*, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.config/containers/auth.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.config/gcloud/, recursive: true, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.config/gh/hosts.yml, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.config/git/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.docker/config.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.git-credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.kube/config, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.netrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.npmrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.pgpass, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.pypirc, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.terraform.d/credentials.tfrc.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /home/*/.vault-token, behavior: block_access, attack: [T1552.001]}
      # In /app.
      - {filter: /app/.ssh/id_*, behavior: block_access, attack: [T1552.004]}
      - {filter: /app/.aws/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.aws/sso/cache/*.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.azure/msal_token_cache.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.cargo/credentials*, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.config/containers/auth.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.config/gcloud/, recursive: true, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.config/gh/hosts.yml, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.config/git/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.docker/config.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.git-credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.kube/config, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.netrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.npmrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.pgpass, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.pypirc, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.terraform.d/credentials.tfrc.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /app/.vault-token, behavior: block_access, attack: [T1552.001]}
      # In /var/jenkins_home.
      - {filter: /var/jenkins_home/.ssh/id_*, behavior: block_access, attack: [T1552.004]}
      - {filter: /var/jenkins_home/.aws/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.aws/sso/cache/*.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.azure/msal_token_cache.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.cargo/credentials*, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.config/containers/auth.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.config/gcloud/, recursive: true, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.config/gh/hosts.yml, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.config/git/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.docker/config.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.git-credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.kube/config, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.netrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.npmrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.pgpass, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.pypirc, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.terraform.d/credentials.tfrc.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/jenkins_home/.vault-token, behavior: block_access, attack: [T1552.001]}
      # In /var/lib/postgresql.
      - {filter: /var/lib/postgresql/.ssh/id_*, behavior: block_access, attack: [T1552.004]}
      - {filter: /var/lib/postgresql/.aws/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.aws/sso/cache/*.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.azure/msal_token_cache.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.cargo/credentials*, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.config/containers/auth.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.config/gcloud/, recursive: true, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.config/gh/hosts.yml, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.config/git/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.docker/config.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.git-credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.kube/config, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.netrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.npmrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.pgpass, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.pypirc, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.terraform.d/credentials.tfrc.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/lib/postgresql/.vault-token, behavior: block_access, attack: [T1552.001]}
      # In /var/www.
      - {filter: /var/www/.ssh/id_*, behavior: block_access, attack: [T1552.004]}
      - {filter: /var/www/.aws/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.aws/sso/cache/*.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.azure/msal_token_cache.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.cargo/credentials*, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.config/containers/auth.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.config/gcloud/, recursive: true, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.config/gh/hosts.yml, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.config/git/credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.docker/config.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.git-credentials, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.kube/config, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.netrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.npmrc, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.pgpass, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.pypirc, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.terraform.d/credentials.tfrc.json, behavior: block_access, attack: [T1552.001]}
      - {filter: /var/www/.vault-token, behavior: block_access, attack: [T1552.001]}
