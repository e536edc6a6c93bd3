apiVersion: v2
name: fanward
description: A file sensor that watches and guards the files of Linux containers
type: application
version: 0.2.0
appVersion: "0.2.0"
# The "-0" admits the versions of managed clusters, such as v1.30.5-gke.100.
kubeVersion: ">=1.20.0-0"
keywords: [security, file-integrity, fanotify]
