# `cargo xtask manifests` makes this file from deploy/helm/fanward.
# GKE admits a critical priority class outside kube-system only if a quota covers it.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: fanward
  namespace: "fanward"
  labels:
    app.kubernetes.io/name: fanward
spec:
  # The quota only has to exist, so it is more than any cluster needs.
  hard: {pods: 1M}
  scopeSelector:
    matchExpressions:
      - scopeName: PriorityClass
        operator: In
        values: ["system-node-critical"]
