# Programs that the image did not bring. Protect denies them, and Monitor reports them. Discover
# learns nothing here, so list the programs that may run new ones, such as a build tool.
version: 1
groups:
  - name: pack.drift
    comment: Programs that were made or changed after the container started
    criteria: [{key: container, op: "=", value: "*"}]
    rules:
      - {filter: "/*", recursive: true, behavior: block_drift, attack: [T1105]}
