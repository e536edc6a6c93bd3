# This file and namespace.yaml are written by hand. `cargo xtask manifests` makes the others.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [namespace.yaml, crds.yaml, rbac.yaml, policy.yaml, daemonset.yaml]
images:
  - name: localhost/fanward
    newName: localhost/fanward # where you have pushed it
