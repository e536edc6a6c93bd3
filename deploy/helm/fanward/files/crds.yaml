---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: filepolicies.fanward.io
spec:
  group: fanward.io
  names:
    categories:
    - fanward
    kind: FilePolicy
    plural: filepolicies
    singular: filepolicy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - description: The mode of the version that is in force
      jsonPath: .status.inForce.spec.mode
      name: Mode
      type: string
    - description: How many rules are in force
      jsonPath: .status.inForce.rules
      name: Rules
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .metadata.generation
      name: Generation
      priority: 1
      type: integer
    - jsonPath: .status.observedGeneration
      name: Observed
      priority: 1
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Accepted")].message
      name: Message
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Says which programs may open which files, in the pods of its namespace. It adds
          to the cluster's rules, and can loosen none of them.
        properties:
          spec:
            description: Which containers the policy selects, their mode, and the rules for their files.
            properties:
              comment:
                description: A note for people.
                type: string
              criteria:
                description: |-
                  Selects containers. Criteria with different keys must all match, and one match is enough
                  among those with the same key.
                items:
                  description: A test of one fact about a container.
                  properties:
                    key:
                      description: |-
                        image, node, container, service, namespace, ns:LABEL for a label of the namespace, or else
                        the key of a label of the pod.
                      type: string
                    op:
                      description: >-
                        =, !=, contains, prefix, regex or !regex. The first two take the wildcards *
                        and ?.
                      type: string
                    value:
                      description: What the fact is compared with.
                      type: string
                  required:
                  - key
                  - op
                  type: object
                type: array
              labels_match:
                description: |-
                  Criteria for different labels need this. With all, each of the labels must match. With any, one
                  is enough.
                type: string
              mode:
                description: |-
                  discover learns which programs use the files, monitor reports the others, and protect denies
                  them. A container is in the strictest mode that any of its policies sets.
                type: string
              neuvector_names:
                description: |-
                  Whether the criteria container and service also match the names that NeuVector gives, such
                  as k8s_nginx_web-0_shop_UID_0.
                type: boolean
              rules:
                description: Which files are guarded, and who may open them.
                items:
                  description: A set of files, and who may open them.
                  properties:
                    applications:
                      description: The paths of the programs that may open the files, or "*" for all.
                      items:
                        type: string
                      type: array
                    applications_by_service:
                      additionalProperties:
                        items:
                          type: string
                        type: array
                      description: |-
                        Programs that may open the files in one service alone, by the service's group, such as
                        nv.web.shop.
                      type: object
                    attack:
                      description: The MITRE ATT&CK techniques that the rule's incidents carry, such as T1552.001.
                      items:
                        type: string
                      type: array
                    audit:
                      description: Whether allowed opens get an audit record too.
                      type: boolean
                    behavior:
                      description: |-
                        monitor_change only reports changes. block_access also restricts all opens, and block_write
                        restricts opens for writing. block_drift restricts who may run a program that was made or
                        changed after the container started.
                      type: string
                    callers:
                      description: Narrower entries than applications. Any one of them allows an open.
                      items:
                        description: >-
                          A program that may open the files, if everything else in the entry is true of
                          its process.
                        properties:
                          application:
                            description: The program's path, or "*" for any.
                            type: string
                          args:
                            description: >-
                              Its first arguments. One that names a file applies only while that file is
                              unchanged.
                            items:
                              type: string
                            type: array
                          container:
                            description: The one container that the entry applies in, by its name in the pod.
                            type: string
                          origin:
                            description: |-
                              entrypoint for the container's first process and its descendants, or exec for what has entered
                              later, such as kubectl exec and probes.
                            type: string
                          service:
                            description: The one service that the entry applies in, by its group, such as nv.web.shop.
                            type: string
                          started_within:
                            description: >-
                              How long after the container's start the entry applies, such as 5s. The units
                              are ms, s, m and h.
                            type: string
                          uid:
                            description: Its effective user, as the container numbers it.
                            format: int64
                            type: integer
                        required:
                        - application
                        type: object
                      type: array
                    deny_changes:
                      description: |-
                        Whether the programs that the rule does not allow cannot delete, rename, link, chmod, chown or
                        truncate its files either. This needs BPF-LSM on the node.
                      type: boolean
                    diff:
                      description: |-
                        Whether the incident of a text file's change shows the lines that have changed, with secrets
                        masked. A block_access rule cannot have this.
                      type: boolean
                    filter:
                      description: |-
                        An absolute path in the container, which may have *, ** and {a,b}. End it with / for the files of
                        a directory. A backslash makes a character such as [ literal.
                      type: string
                    ignore_changes_by:
                      description: >-
                        The programs whose changes to the files are not reported. Each is a path, or
                        has the keys of a caller.
                      items:
                        x-kubernetes-preserve-unknown-fields: true
                      type: array
                    learn:
                      description: |-
                        What discover learns: callers, each with its origin and its script, which is the default;
                        applications, whoever runs them; or nothing.
                      type: string
                    number:
                      description: |-
                        The number by which incidents and audit records name the rule, from 1 to 4294967295. Without
                        it, the rule gets a number that is the same on every node.
                      format: int64
                      type: integer
                    recursive:
                      description: |-
                        Whether the files of subdirectories are covered too. By default they are if a blocking rule names
                        a directory.
                      type: boolean
                  required:
                  - behavior
                  - filter
                  type: object
                type: array
              selector:
                description: |-
                  Selects pods by their labels. An empty selector selects every pod. With criteria as well, a
                  container has to meet both.
                properties:
                  matchExpressions:
                    description: Further requirements on a pod's labels.
                    items:
                      description: A requirement on one label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: In, NotIn, Exists or DoesNotExist. A pod without the label meets NotIn.
                          type: string
                        values:
                          description: The values for In and NotIn. The other operators take none.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: The labels that a pod must have, with their values.
                    type: object
                type: object
              spares_system_namespaces:
                description: |-
                  Whether protect acts as monitor in a system namespace even though this policy names that
                  namespace, as it does in NeuVector.
                type: boolean
              without_predefined:
                description: |-
                  The filters of the predefined rules that the containers go without, or "*" for all. Only a
                  ClusterFilePolicy may have this.
                items:
                  type: string
                type: array
            type: object
          status:
            description: What the sensors have made of the policy.
            properties:
              conditions:
                default: []
                description: One condition, of the type Accepted.
                items:
                  description: Whether the observed generation was accepted.
                  properties:
                    lastTransitionTime:
                      description: When the status last went from True to False, or back.
                      format: date-time
                      type: string
                    message:
                      description: The errors or the warnings.
                      type: string
                    observedGeneration:
                      description: The generation that it is about.
                      format: int64
                      type: integer
                    reason:
                      description: Valid, ValidWithWarnings, Invalid, Conflict or OverLimit.
                      type: string
                    status:
                      description: True or False.
                      type: string
                    type:
                      description: Accepted.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              inForce:
                description: >-
                  The last version that was accepted. It stays in force while a later one is
                  refused.
                properties:
                  generation:
                    description: The generation that it had.
                    format: int64
                    type: integer
                  rules:
                    description: How many rules it has.
                    format: int64
                    type: integer
                  spec:
                    description: Which containers the policy selects, their mode, and the rules for their files.
                    properties:
                      comment:
                        description: A note for people.
                        type: string
                      criteria:
                        description: |-
                          Selects containers. Criteria with different keys must all match, and one match is enough
                          among those with the same key.
                        items:
                          description: A test of one fact about a container.
                          properties:
                            key:
                              description: |-
                                image, node, container, service, namespace, ns:LABEL for a label of the namespace, or else
                                the key of a label of the pod.
                              type: string
                            op:
                              description: >-
                                =, !=, contains, prefix, regex or !regex. The first two take the wildcards *
                                and ?.
                              type: string
                            value:
                              description: What the fact is compared with.
                              type: string
                          required:
                          - key
                          - op
                          type: object
                        type: array
                      labels_match:
                        description: |-
                          Criteria for different labels need this. With all, each of the labels must match. With any, one
                          is enough.
                        type: string
                      mode:
                        description: |-
                          discover learns which programs use the files, monitor reports the others, and protect denies
                          them. A container is in the strictest mode that any of its policies sets.
                        type: string
                      neuvector_names:
                        description: |-
                          Whether the criteria container and service also match the names that NeuVector gives, such
                          as k8s_nginx_web-0_shop_UID_0.
                        type: boolean
                      rules:
                        description: Which files are guarded, and who may open them.
                        items:
                          description: A set of files, and who may open them.
                          properties:
                            applications:
                              description: The paths of the programs that may open the files, or "*" for all.
                              items:
                                type: string
                              type: array
                            applications_by_service:
                              additionalProperties:
                                items:
                                  type: string
                                type: array
                              description: |-
                                Programs that may open the files in one service alone, by the service's group, such as
                                nv.web.shop.
                              type: object
                            attack:
                              description: The MITRE ATT&CK techniques that the rule's incidents carry, such as T1552.001.
                              items:
                                type: string
                              type: array
                            audit:
                              description: Whether allowed opens get an audit record too.
                              type: boolean
                            behavior:
                              description: |-
                                monitor_change only reports changes. block_access also restricts all opens, and block_write
                                restricts opens for writing. block_drift restricts who may run a program that was made or
                                changed after the container started.
                              type: string
                            callers:
                              description: Narrower entries than applications. Any one of them allows an open.
                              items:
                                description: >-
                                  A program that may open the files, if everything else in the entry is true of
                                  its process.
                                properties:
                                  application:
                                    description: The program's path, or "*" for any.
                                    type: string
                                  args:
                                    description: >-
                                      Its first arguments. One that names a file applies only while that file is
                                      unchanged.
                                    items:
                                      type: string
                                    type: array
                                  container:
                                    description: The one container that the entry applies in, by its name in the pod.
                                    type: string
                                  origin:
                                    description: |-
                                      entrypoint for the container's first process and its descendants, or exec for what has entered
                                      later, such as kubectl exec and probes.
                                    type: string
                                  service:
                                    description: The one service that the entry applies in, by its group, such as nv.web.shop.
                                    type: string
                                  started_within:
                                    description: >-
                                      How long after the container's start the entry applies, such as 5s. The units
                                      are ms, s, m and h.
                                    type: string
                                  uid:
                                    description: Its effective user, as the container numbers it.
                                    format: int64
                                    type: integer
                                required:
                                - application
                                type: object
                              type: array
                            deny_changes:
                              description: |-
                                Whether the programs that the rule does not allow cannot delete, rename, link, chmod, chown or
                                truncate its files either. This needs BPF-LSM on the node.
                              type: boolean
                            diff:
                              description: |-
                                Whether the incident of a text file's change shows the lines that have changed, with secrets
                                masked. A block_access rule cannot have this.
                              type: boolean
                            filter:
                              description: |-
                                An absolute path in the container, which may have *, ** and {a,b}. End it with / for the files of
                                a directory. A backslash makes a character such as [ literal.
                              type: string
                            ignore_changes_by:
                              description: >-
                                The programs whose changes to the files are not reported. Each is a path, or
                                has the keys of a caller.
                              items:
                                x-kubernetes-preserve-unknown-fields: true
                              type: array
                            learn:
                              description: |-
                                What discover learns: callers, each with its origin and its script, which is the default;
                                applications, whoever runs them; or nothing.
                              type: string
                            number:
                              description: |-
                                The number by which incidents and audit records name the rule, from 1 to 4294967295. Without
                                it, the rule gets a number that is the same on every node.
                              format: int64
                              type: integer
                            recursive:
                              description: |-
                                Whether the files of subdirectories are covered too. By default they are if a blocking rule names
                                a directory.
                              type: boolean
                          required:
                          - behavior
                          - filter
                          type: object
                        type: array
                      selector:
                        description: |-
                          Selects pods by their labels. An empty selector selects every pod. With criteria as well, a
                          container has to meet both.
                        properties:
                          matchExpressions:
                            description: Further requirements on a pod's labels.
                            items:
                              description: A requirement on one label.
                              properties:
                                key:
                                  description: The label's key.
                                  type: string
                                operator:
                                  description: In, NotIn, Exists or DoesNotExist. A pod without the label meets NotIn.
                                  type: string
                                values:
                                  description: The values for In and NotIn. The other operators take none.
                                  items:
                                    type: string
                                  type: array
                              required:
                              - key
                              - operator
                              type: object
                            type: array
                          matchLabels:
                            additionalProperties:
                              type: string
                            description: The labels that a pod must have, with their values.
                            type: object
                        type: object
                      spares_system_namespaces:
                        description: |-
                          Whether protect acts as monitor in a system namespace even though this policy names that
                          namespace, as it does in NeuVector.
                        type: boolean
                      without_predefined:
                        description: |-
                          The filters of the predefined rules that the containers go without, or "*" for all. Only a
                          ClusterFilePolicy may have this.
                        items:
                          type: string
                        type: array
                    type: object
                required:
                - generation
                - rules
                - spec
                type: object
              observedGeneration:
                default: 0
                description: The generation that the conditions are about.
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: FilePolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: clusterfilepolicies.fanward.io
spec:
  group: fanward.io
  names:
    categories:
    - fanward
    kind: ClusterFilePolicy
    plural: clusterfilepolicies
    singular: clusterfilepolicy
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - description: The mode of the version that is in force
      jsonPath: .status.inForce.spec.mode
      name: Mode
      type: string
    - description: How many rules are in force
      jsonPath: .status.inForce.rules
      name: Rules
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .metadata.generation
      name: Generation
      priority: 1
      type: integer
    - jsonPath: .status.observedGeneration
      name: Observed
      priority: 1
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Accepted")].message
      name: Message
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Says which programs may open which files, in the containers of any namespace.
        properties:
          spec:
            description: Which containers the policy selects, their mode, and the rules for their files.
            properties:
              comment:
                description: A note for people.
                type: string
              criteria:
                description: |-
                  Selects containers. Criteria with different keys must all match, and one match is enough
                  among those with the same key.
                items:
                  description: A test of one fact about a container.
                  properties:
                    key:
                      description: |-
                        image, node, container, service, namespace, ns:LABEL for a label of the namespace, or else
                        the key of a label of the pod.
                      type: string
                    op:
                      description: >-
                        =, !=, contains, prefix, regex or !regex. The first two take the wildcards *
                        and ?.
                      type: string
                    value:
                      description: What the fact is compared with.
                      type: string
                  required:
                  - key
                  - op
                  type: object
                type: array
              labels_match:
                description: |-
                  Criteria for different labels need this. With all, each of the labels must match. With any, one
                  is enough.
                type: string
              mode:
                description: |-
                  discover learns which programs use the files, monitor reports the others, and protect denies
                  them. A container is in the strictest mode that any of its policies sets.
                type: string
              neuvector_names:
                description: |-
                  Whether the criteria container and service also match the names that NeuVector gives, such
                  as k8s_nginx_web-0_shop_UID_0.
                type: boolean
              rules:
                description: Which files are guarded, and who may open them.
                items:
                  description: A set of files, and who may open them.
                  properties:
                    applications:
                      description: The paths of the programs that may open the files, or "*" for all.
                      items:
                        type: string
                      type: array
                    applications_by_service:
                      additionalProperties:
                        items:
                          type: string
                        type: array
                      description: |-
                        Programs that may open the files in one service alone, by the service's group, such as
                        nv.web.shop.
                      type: object
                    attack:
                      description: The MITRE ATT&CK techniques that the rule's incidents carry, such as T1552.001.
                      items:
                        type: string
                      type: array
                    audit:
                      description: Whether allowed opens get an audit record too.
                      type: boolean
                    behavior:
                      description: |-
                        monitor_change only reports changes. block_access also restricts all opens, and block_write
                        restricts opens for writing. block_drift restricts who may run a program that was made or
                        changed after the container started.
                      type: string
                    callers:
                      description: Narrower entries than applications. Any one of them allows an open.
                      items:
                        description: >-
                          A program that may open the files, if everything else in the entry is true of
                          its process.
                        properties:
                          application:
                            description: The program's path, or "*" for any.
                            type: string
                          args:
                            description: >-
                              Its first arguments. One that names a file applies only while that file is
                              unchanged.
                            items:
                              type: string
                            type: array
                          container:
                            description: The one container that the entry applies in, by its name in the pod.
                            type: string
                          origin:
                            description: |-
                              entrypoint for the container's first process and its descendants, or exec for what has entered
                              later, such as kubectl exec and probes.
                            type: string
                          service:
                            description: The one service that the entry applies in, by its group, such as nv.web.shop.
                            type: string
                          started_within:
                            description: >-
                              How long after the container's start the entry applies, such as 5s. The units
                              are ms, s, m and h.
                            type: string
                          uid:
                            description: Its effective user, as the container numbers it.
                            format: int64
                            type: integer
                        required:
                        - application
                        type: object
                      type: array
                    deny_changes:
                      description: |-
                        Whether the programs that the rule does not allow cannot delete, rename, link, chmod, chown or
                        truncate its files either. This needs BPF-LSM on the node.
                      type: boolean
                    diff:
                      description: |-
                        Whether the incident of a text file's change shows the lines that have changed, with secrets
                        masked. A block_access rule cannot have this.
                      type: boolean
                    filter:
                      description: |-
                        An absolute path in the container, which may have *, ** and {a,b}. End it with / for the files of
                        a directory. A backslash makes a character such as [ literal.
                      type: string
                    ignore_changes_by:
                      description: >-
                        The programs whose changes to the files are not reported. Each is a path, or
                        has the keys of a caller.
                      items:
                        x-kubernetes-preserve-unknown-fields: true
                      type: array
                    learn:
                      description: |-
                        What discover learns: callers, each with its origin and its script, which is the default;
                        applications, whoever runs them; or nothing.
                      type: string
                    number:
                      description: |-
                        The number by which incidents and audit records name the rule, from 1 to 4294967295. Without
                        it, the rule gets a number that is the same on every node.
                      format: int64
                      type: integer
                    recursive:
                      description: |-
                        Whether the files of subdirectories are covered too. By default they are if a blocking rule names
                        a directory.
                      type: boolean
                  required:
                  - behavior
                  - filter
                  type: object
                type: array
              selector:
                description: |-
                  Selects pods by their labels. An empty selector selects every pod. With criteria as well, a
                  container has to meet both.
                properties:
                  matchExpressions:
                    description: Further requirements on a pod's labels.
                    items:
                      description: A requirement on one label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: In, NotIn, Exists or DoesNotExist. A pod without the label meets NotIn.
                          type: string
                        values:
                          description: The values for In and NotIn. The other operators take none.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: The labels that a pod must have, with their values.
                    type: object
                type: object
              spares_system_namespaces:
                description: |-
                  Whether protect acts as monitor in a system namespace even though this policy names that
                  namespace, as it does in NeuVector.
                type: boolean
              without_predefined:
                description: |-
                  The filters of the predefined rules that the containers go without, or "*" for all. Only a
                  ClusterFilePolicy may have this.
                items:
                  type: string
                type: array
            type: object
          status:
            description: What the sensors have made of the policy.
            properties:
              conditions:
                default: []
                description: One condition, of the type Accepted.
                items:
                  description: Whether the observed generation was accepted.
                  properties:
                    lastTransitionTime:
                      description: When the status last went from True to False, or back.
                      format: date-time
                      type: string
                    message:
                      description: The errors or the warnings.
                      type: string
                    observedGeneration:
                      description: The generation that it is about.
                      format: int64
                      type: integer
                    reason:
                      description: Valid, ValidWithWarnings, Invalid, Conflict or OverLimit.
                      type: string
                    status:
                      description: True or False.
                      type: string
                    type:
                      description: Accepted.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              inForce:
                description: >-
                  The last version that was accepted. It stays in force while a later one is
                  refused.
                properties:
                  generation:
                    description: The generation that it had.
                    format: int64
                    type: integer
                  rules:
                    description: How many rules it has.
                    format: int64
                    type: integer
                  spec:
                    description: Which containers the policy selects, their mode, and the rules for their files.
                    properties:
                      comment:
                        description: A note for people.
                        type: string
                      criteria:
                        description: |-
                          Selects containers. Criteria with different keys must all match, and one match is enough
                          among those with the same key.
                        items:
                          description: A test of one fact about a container.
                          properties:
                            key:
                              description: |-
                                image, node, container, service, namespace, ns:LABEL for a label of the namespace, or else
                                the key of a label of the pod.
                              type: string
                            op:
                              description: >-
                                =, !=, contains, prefix, regex or !regex. The first two take the wildcards *
                                and ?.
                              type: string
                            value:
                              description: What the fact is compared with.
                              type: string
                          required:
                          - key
                          - op
                          type: object
                        type: array
                      labels_match:
                        description: |-
                          Criteria for different labels need this. With all, each of the labels must match. With any, one
                          is enough.
                        type: string
                      mode:
                        description: |-
                          discover learns which programs use the files, monitor reports the others, and protect denies
                          them. A container is in the strictest mode that any of its policies sets.
                        type: string
                      neuvector_names:
                        description: |-
                          Whether the criteria container and service also match the names that NeuVector gives, such
                          as k8s_nginx_web-0_shop_UID_0.
                        type: boolean
                      rules:
                        description: Which files are guarded, and who may open them.
                        items:
                          description: A set of files, and who may open them.
                          properties:
                            applications:
                              description: The paths of the programs that may open the files, or "*" for all.
                              items:
                                type: string
                              type: array
                            applications_by_service:
                              additionalProperties:
                                items:
                                  type: string
                                type: array
                              description: |-
                                Programs that may open the files in one service alone, by the service's group, such as
                                nv.web.shop.
                              type: object
                            attack:
                              description: The MITRE ATT&CK techniques that the rule's incidents carry, such as T1552.001.
                              items:
                                type: string
                              type: array
                            audit:
                              description: Whether allowed opens get an audit record too.
                              type: boolean
                            behavior:
                              description: |-
                                monitor_change only reports changes. block_access also restricts all opens, and block_write
                                restricts opens for writing. block_drift restricts who may run a program that was made or
                                changed after the container started.
                              type: string
                            callers:
                              description: Narrower entries than applications. Any one of them allows an open.
                              items:
                                description: >-
                                  A program that may open the files, if everything else in the entry is true of
                                  its process.
                                properties:
                                  application:
                                    description: The program's path, or "*" for any.
                                    type: string
                                  args:
                                    description: >-
                                      Its first arguments. One that names a file applies only while that file is
                                      unchanged.
                                    items:
                                      type: string
                                    type: array
                                  container:
                                    description: The one container that the entry applies in, by its name in the pod.
                                    type: string
                                  origin:
                                    description: |-
                                      entrypoint for the container's first process and its descendants, or exec for what has entered
                                      later, such as kubectl exec and probes.
                                    type: string
                                  service:
                                    description: The one service that the entry applies in, by its group, such as nv.web.shop.
                                    type: string
                                  started_within:
                                    description: >-
                                      How long after the container's start the entry applies, such as 5s. The units
                                      are ms, s, m and h.
                                    type: string
                                  uid:
                                    description: Its effective user, as the container numbers it.
                                    format: int64
                                    type: integer
                                required:
                                - application
                                type: object
                              type: array
                            deny_changes:
                              description: |-
                                Whether the programs that the rule does not allow cannot delete, rename, link, chmod, chown or
                                truncate its files either. This needs BPF-LSM on the node.
                              type: boolean
                            diff:
                              description: |-
                                Whether the incident of a text file's change shows the lines that have changed, with secrets
                                masked. A block_access rule cannot have this.
                              type: boolean
                            filter:
                              description: |-
                                An absolute path in the container, which may have *, ** and {a,b}. End it with / for the files of
                                a directory. A backslash makes a character such as [ literal.
                              type: string
                            ignore_changes_by:
                              description: >-
                                The programs whose changes to the files are not reported. Each is a path, or
                                has the keys of a caller.
                              items:
                                x-kubernetes-preserve-unknown-fields: true
                              type: array
                            learn:
                              description: |-
                                What discover learns: callers, each with its origin and its script, which is the default;
                                applications, whoever runs them; or nothing.
                              type: string
                            number:
                              description: |-
                                The number by which incidents and audit records name the rule, from 1 to 4294967295. Without
                                it, the rule gets a number that is the same on every node.
                              format: int64
                              type: integer
                            recursive:
                              description: |-
                                Whether the files of subdirectories are covered too. By default they are if a blocking rule names
                                a directory.
                              type: boolean
                          required:
                          - behavior
                          - filter
                          type: object
                        type: array
                      selector:
                        description: |-
                          Selects pods by their labels. An empty selector selects every pod. With criteria as well, a
                          container has to meet both.
                        properties:
                          matchExpressions:
                            description: Further requirements on a pod's labels.
                            items:
                              description: A requirement on one label.
                              properties:
                                key:
                                  description: The label's key.
                                  type: string
                                operator:
                                  description: In, NotIn, Exists or DoesNotExist. A pod without the label meets NotIn.
                                  type: string
                                values:
                                  description: The values for In and NotIn. The other operators take none.
                                  items:
                                    type: string
                                  type: array
                              required:
                              - key
                              - operator
                              type: object
                            type: array
                          matchLabels:
                            additionalProperties:
                              type: string
                            description: The labels that a pod must have, with their values.
                            type: object
                        type: object
                      spares_system_namespaces:
                        description: |-
                          Whether protect acts as monitor in a system namespace even though this policy names that
                          namespace, as it does in NeuVector.
                        type: boolean
                      without_predefined:
                        description: |-
                          The filters of the predefined rules that the containers go without, or "*" for all. Only a
                          ClusterFilePolicy may have this.
                        items:
                          type: string
                        type: array
                    type: object
                required:
                - generation
                - rules
                - spec
                type: object
              observedGeneration:
                default: 0
                description: The generation that the conditions are about.
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: ClusterFilePolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: learnedprofiles.fanward.io
spec:
  group: fanward.io
  names:
    categories:
    - fanward
    kind: LearnedProfile
    plural: learnedprofiles
    singular: learnedprofile
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.service
      name: Service
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          The programs that one service was seen to use in Discover. They count as listed
          in that service, on every node, unless they wait for approval. Remove an entry
          here to take its access away.
        properties:
          spec:
            description: What one service has learned.
            properties:
              rules:
                default: []
                description: The rules under which it has learned something.
                items:
                  description: The programs that were learned under one rule.
                  properties:
                    applications:
                      description: Undated programs, which need no approval.
                      items:
                        type: string
                      type: array
                    callers:
                      description: Undated callers, which need no approval.
                      items:
                        description: >-
                          A program that may open the files, if everything else in the entry is true of
                          its process.
                        properties:
                          application:
                            description: The program's path, or "*" for any.
                            type: string
                          args:
                            description: >-
                              Its first arguments. One that names a file applies only while that file is
                              unchanged.
                            items:
                              type: string
                            type: array
                          container:
                            description: The one container that the entry applies in, by its name in the pod.
                            type: string
                          origin:
                            description: |-
                              entrypoint for the container's first process and its descendants, or exec for what has entered
                              later, such as kubectl exec and probes.
                            type: string
                          service:
                            description: The one service that the entry applies in, by its group, such as nv.web.shop.
                            type: string
                          started_within:
                            description: >-
                              How long after the container's start the entry applies, such as 5s. The units
                              are ms, s, m and h.
                            type: string
                          uid:
                            description: Its effective user, as the container numbers it.
                            format: int64
                            type: integer
                        required:
                        - application
                        type: object
                      type: array
                    entries:
                      description: What was learned, with when and where.
                      items:
                        description: One program that was learned.
                        properties:
                          at:
                            description: When it was learned.
                            format: date-time
                            type: string
                          caller:
                            description: >-
                              A program that may open the files, if everything else in the entry is true of
                              its process.
                            properties:
                              application:
                                description: The program's path, or "*" for any.
                                type: string
                              args:
                                description: >-
                                  Its first arguments. One that names a file applies only while that file is
                                  unchanged.
                                items:
                                  type: string
                                type: array
                              container:
                                description: The one container that the entry applies in, by its name in the pod.
                                type: string
                              origin:
                                description: |-
                                  entrypoint for the container's first process and its descendants, or exec for what has entered
                                  later, such as kubectl exec and probes.
                                type: string
                              service:
                                description: The one service that the entry applies in, by its group, such as nv.web.shop.
                                type: string
                              started_within:
                                description: >-
                                  How long after the container's start the entry applies, such as 5s. The units
                                  are ms, s, m and h.
                                type: string
                              uid:
                                description: Its effective user, as the container numbers it.
                                format: int64
                                type: integer
                            required:
                            - application
                            type: object
                          node:
                            description: The node that has learned it.
                            type: string
                          state:
                            description: |-
                              learned counts for the containers that go to Protect later. waiting was learned while the service
                              had a container in Protect, and opens none of those. approved counts everywhere.
                            enum:
                            - learned
                            - waiting
                            - approved
                            type: string
                          workload:
                            description: The name of the container that has taught it, after its pod's if it has one.
                            type: string
                          workload_id:
                            description: That container's id.
                            type: string
                        required:
                        - at
                        - caller
                        - node
                        - state
                        - workload
                        - workload_id
                        type: object
                      type: array
                    filter:
                      description: The rule's filter.
                      type: string
                    group:
                      description: >-
                        The rule's group. A policy's group is k8s:NAMESPACE:NAME, or k8s:NAME for the
                        cluster's.
                      type: string
                    recursive:
                      default: false
                      description: Whether the rule is recursive.
                      type: boolean
                  required:
                  - filter
                  - group
                  type: object
                type: array
              service:
                description: >-
                  The service's group, such as nv.web.shop. It has to end in this namespace's
                  name.
                type: string
            required:
            - service
            type: object
        required:
        - spec
        title: LearnedProfile
        type: object
    served: true
    storage: true
