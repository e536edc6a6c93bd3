# docs/reference/deployment.md explains the installation, and values.schema.json checks these values.

image:
  # Where you have pushed the image that `cargo xtask package` builds.
  repository: localhost/fanward
  # If this is empty, the chart's appVersion is the tag.
  tag: ""
  # A digest, such as sha256:…, is used instead of the tag.
  digest: ""
  pullPolicy: IfNotPresent
# A list such as [{name: my-registry}].
imagePullSecrets: []

kubernetes:
  # Read FilePolicy and ClusterFilePolicy resources, share what is learned, and write Events.
  # With false, the sensor has no roles and no token, and the definitions are left out.
  # Set it to false to use etcd.
  enabled: true
  # The most rules that the FilePolicy resources of one namespace may have together.
  namespaceRuleLimit: 256
  # Let the built-in role view read a namespace's policies and learned profiles, and let edit and
  # admin write its policies too.
  aggregateRoles: true

crds:
  # Install and upgrade the custom resource definitions. They stay when the release is removed.
  install: true

# The policy files, in the ConfigMap fanward-policy. The sensor reloads them without a restart.
policy:
  # The mode of a container whose groups set none: discover, monitor or protect.
  defaultMode: discover
  # Where Protect acts as Monitor. The release's own namespace is always added.
  systemNamespaces: [kube-system]
  # Groups, written as in a policy file.
  groups: []
  # Whole policy files, as text by file name. A name must end in .yaml, .yml or .json.
  files: {}

# Ready-made rules for all containers.
packs:
  credentials: false
  drift: false
  loader: false
  persistence: false

# A Secret in the release's namespace that has the URLs of webhooks, separated by commas.
# A URL often contains a token, so do not put it in extraArgs or extraEnv.
webhookSecret:
  name: ""
  key: url

# These two need the Prometheus operator. Give them the labels that your Prometheus selects by.
podMonitor:
  enabled: false
  labels: {}
  # The time between scrapes, such as 30s. If this is empty, Prometheus uses its own.
  interval: ""
prometheusRule:
  enabled: false
  labels: {}

# One ConfigMap for each dashboard, with the label that Grafana's sidecar looks for.
dashboards:
  enabled: false
  label: grafana_dashboard
  labelValue: "1"
  annotations: {}
  # If this is empty, they go to the release's namespace.
  namespace: ""

priorityClassName: system-node-critical
resourceQuota:
  # GKE admits system-node-critical outside kube-system only if the namespace has a quota for it.
  enabled: false

# Bottlerocket needs super_t.
seLinuxType: spc_t
# On nodes that are short of CPU, add SYS_NICE.
extraCapabilities: []
# The node's directory for the sensor's state.
stateHostPath: /var/lib/fanward

# Set no CPU limit: while the sensor is throttled, guarded opens wait.
resources:
  requests: {cpu: 100m, memory: 96Mi}
  limits: {memory: 512Mi}
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{operator: Exists}]
affinity: {}
podLabels: {}
podAnnotations: {}

# Flags of `fanward run`, such as [--cluster-name=shop].
extraArgs: []
# These three are written as in a pod.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
