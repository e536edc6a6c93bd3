# `cargo xtask manifests` makes this file from deploy/helm/fanward.
apiVersion: v1
kind: ConfigMap
metadata:
  name: fanward-policy
  namespace: "fanward"
  labels:
    app.kubernetes.io/name: fanward
data:
  # Every key that ends in .yaml is part of the policy.
  base.yaml: |
    version: 1
    default_mode: discover
    # With the sensor's own namespace here, no rule blocks a sensor while another runs beside it.
    system_namespaces: ["kube-system","fanward"]
