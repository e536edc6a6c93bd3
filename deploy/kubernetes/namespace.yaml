apiVersion: v1
kind: Namespace
metadata:
  name: fanward
  labels:
    pod-security.kubernetes.io/enforce: privileged
