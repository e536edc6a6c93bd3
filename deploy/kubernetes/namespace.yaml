# This file is written by hand, because Helm needs the namespace before it installs the chart.
apiVersion: v1
kind: Namespace
metadata:
  name: fanward
  labels:
    pod-security.kubernetes.io/enforce: privileged
