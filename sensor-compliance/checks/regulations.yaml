# The checks that bear on each regulation. `D.3.1-22` is a range in the last number.
#
# PCI, GDPR, HIPAA and NIST (SP 800-190) are NeuVector's mappings, renumbered: its D.5.n is D.5.(n+1)
# here, and its K.1.2.n from 13 on is K.1.2.(n-1).
PCI: >-
  D.1.1.2 D.2.5 D.2.7 D.2.14 D.3.1-22 D.5.5-8 D.5.10 D.5.13 D.5.16-18 D.5.21 D.5.26 D.5.31-32
  K.1.1.1-21 K.1.2.1-14 K.1.2.21-29 K.1.3.3-6 K.2.1-7 K.4.1.1-10 K.4.2.1-4 K.4.2.9-12
GDPR: >-
  D.1.1.2-18 D.2.7 D.3.1-22
  K.1.1.1-21 K.1.2.1-8 K.1.2.16-19 K.1.2.21-29 K.1.3.3-6 K.2.1-7 K.3.2.1-2 K.4.1.1-10 K.4.2.1-4 K.4.2.9-12
HIPAA: >-
  D.1.1.2-18 D.2.5 D.2.7 D.2.14 D.3.1-22 D.5.5-8 D.5.10 D.5.13 D.5.16-18 D.5.21 D.5.26 D.5.31-32
  K.1.1.1-21 K.1.2.1-14 K.1.2.16-19 K.1.2.21-29 K.1.3.3-6 K.2.1-7 K.3.2.1-2 K.4.1.1-10 K.4.2.1-4 K.4.2.9-12
NIST: >-
  D.1.1.2-18 D.2.5 D.2.7 D.2.14 D.3.1-22 D.4.1 D.4.8 D.4.10 I.4.1 I.4.8 I.4.10
  D.5.5-8 D.5.10 D.5.13 D.5.16-18 D.5.21 D.5.26 D.5.31-32
  K.1.1.1-21 K.1.2.1-14 K.1.2.16-19 K.1.2.21-29 K.1.3.3-6 K.2.1-7 K.3.2.1-2 K.4.1.1-10 K.4.2.1-4 K.4.2.9-12

# China's MLPS 2.0 (GB/T 22239-2019), by control area. This mapping is model-labelled and indicative:
# no assessor has reviewed it. A check with one of these tags also has the tag MLPS.
MLPS.authentication: >-
  D.2.7 K.1.2.1-2 K.1.2.4-5 K.1.2.21-22 K.1.2.25 K.1.2.30 K.1.3.3-4 K.2.2 K.2.5 K.2.7 K.3.1.1-3 K.4.2.1 K.4.2.3
  K.4.2.10-11
MLPS.access-control: >-
  D.1.1.2 D.2.1 D.2.9 D.2.12 D.2.14 D.3.1-24 D.4.1 D.4.8 I.4.1 I.4.8 D.5.2-6 D.5.23-24 D.5.26 D.5.31-32
  K.1.1.1-21 K.1.2.6-8 K.1.2.10 K.1.2.12-14 K.4.1.1-10 K.4.2.2 K.5.1.1-13 K.5.2.1-12
MLPS.security-audit: D.1.1.3-18 D.2.3 D.2.13 K.1.2.16-19 K.3.2.1-2 K.4.2.8
MLPS.intrusion-prevention: >-
  D.1.2.1-2 D.2.17-18 D.4.3-4 D.5.1 D.5.7 D.5.9 D.5.13 D.5.16-18 D.5.20-22 K.1.2.15 K.1.3.2 K.1.4.1 K.4.2.4
  K.4.2.14 K.5.6.2-3
MLPS.boundary-protection: D.2.2 D.2.4 D.5.8 D.5.10 D.5.14 D.5.30 D.7.2 D.7.9 K.1.2.3 K.1.3.7 K.1.4.2 K.4.3.1 K.5.3.1-2
MLPS.secure-transmission: D.2.5 D.2.7 D.7.3 K.1.2.23-24 K.1.2.26 K.1.2.29 K.1.3.5 K.2.1 K.2.3-4 K.2.6 K.4.2.9 K.4.2.12
MLPS.data-integrity: D.4.2 D.4.5 D.4.11-12 K.1.2.11 K.5.5.1
MLPS.data-confidentiality: D.4.10 I.4.10 D.7.4-6 K.1.2.27-28 K.5.4.1-2
