# The checks of an image's configuration. I.4.8 and I.4.10 come from the scan of its layers.

- id: I.4.1
  title: "The image does not run as root"
  all:
    - {probe: "user", expect: "notregex ^(root|0+)?(:.*)?$"}
  remediation: "Add a USER to the Dockerfile."

- id: I.4.6
  title: "The image has a health check"
  all:
    - {probe: "health-check", expect: "eq true"}
  remediation: "Add a HEALTHCHECK to the Dockerfile."

- id: I.4.9
  title: "The image was built with COPY rather than ADD"
  all:
    - {probe: "adds", expect: "unset"}
  remediation: "Use COPY, which neither fetches nor unpacks."
