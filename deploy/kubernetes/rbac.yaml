# `cargo xtask manifests` makes this file from deploy/helm/fanward.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: fanward
  namespace: "fanward"
  labels:
    app.kubernetes.io/name: fanward
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: fanward
  labels:
    app.kubernetes.io/name: fanward
rules:
  - apiGroups: [fanward.io]
    resources: [filepolicies, clusterfilepolicies]
    verbs: [list, watch]
  - apiGroups: [fanward.io]
    resources: [filepolicies/status, clusterfilepolicies/status]
    verbs: [patch]
  - apiGroups: [fanward.io]
    resources: [learnedprofiles]
    verbs: [get, list, watch, create, update]
  - apiGroups: [""]
    resources: [namespaces, pods]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: fanward-view
  labels:
    app.kubernetes.io/name: fanward
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [fanward.io]
    resources: [filepolicies, learnedprofiles]
    verbs: [get, list, watch]
---
# Tenants may not write learned profiles, because an application that is added there is allowed
# by the cluster's rules too.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: fanward-edit
  labels:
    app.kubernetes.io/name: fanward
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [fanward.io]
    resources: [filepolicies]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: fanward
  labels:
    app.kubernetes.io/name: fanward
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: fanward}
subjects:
  - {kind: ServiceAccount, name: fanward, namespace: "fanward"}
---
# The sensor that holds the Lease writes the status of the policies.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: fanward
  namespace: "fanward"
  labels:
    app.kubernetes.io/name: fanward
rules:
  # Kubernetes cannot limit `create` to one name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [fanward]
    verbs: [get, list, watch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: fanward
  namespace: "fanward"
  labels:
    app.kubernetes.io/name: fanward
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: fanward}
subjects:
  - {kind: ServiceAccount, name: fanward, namespace: "fanward"}
