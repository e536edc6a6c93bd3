# In the shape of NeuVector's export: a list, with every key present and sorted.
apiVersion: v1
items:
- apiVersion: neuvector.com/v1
  kind: NvSecurityRule
  metadata:
    creationTimestamp: null
    name: nv.web.shop
    namespace: shop
  spec:
    dlp:
      settings: []
      status: true
    egress: []
    file:
    - app:
      - /bin/cat
      behavior: block_access
      filter: /secrets/*
      recursive: false
    ingress:
    - action: allow
      applications:
      - HTTP
      name: nv.web.shop-ingress-0
      ports: any
      priority: 0
      selector:
        comment: ""
        name: external
        original_name: ""
    process:
    - action: allow
      allow_update: false
      name: cat
      path: /bin/cat
    process_profile:
      baseline: zero-drift
      mode: Protect
    target:
      policymode: Discover
      selector:
        comment: ""
        criteria:
        - key: service
          op: =
          value: web.shop
        - key: domain
          op: =
          value: shop
        grp_band_width: 0
        grp_sess_cur: 0
        grp_sess_rate: 0
        mon_metric: false
        name: nv.web.shop
        original_name: ""
    waf:
      settings: []
      status: true
- apiVersion: neuvector.com/v1
  kind: NvClusterSecurityRule
  metadata:
    name: front
    namespace: default
  spec:
    egress: []
    file:
    - app: []
      behavior: monitor_change
      filter: /data
      recursive: true
    ingress: []
    process: []
    target:
      policymode: null
      selector:
        comment: the front tier
        criteria:
        - key: tier
          op: =
          value: front
        name: front
kind: List
metadata: {}
---
apiVersion: neuvector.com/v1
kind: NvClusterSecurityRule
metadata:
  name: nv.app
spec:
  file:
  - app: [/bin/cat]
    behavior: block_access
    filter: /secrets/
  target:
    policymode: Protect
    selector:
      criteria:
      - {key: service, op: =, value: app}
      name: nv.app
---
apiVersion: neuvector.com/v1
kind: NvAdmissionControlSecurityRule
metadata:
  name: local
spec:
  config: {enable: true, mode: monitor}
