apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [namespace.yaml, policy.yaml, daemonset.yaml]
images:
  - name: localhost/fanward
    newName: localhost/fanward # where you have pushed it
