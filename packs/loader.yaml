# Ways to have the dynamic loader put code into every program. Protect denies writes to these files,
# and every mode reports their changes. LD_PRELOAD in a process's environment is no file, and is not seen.
version: 1
groups:
  - name: pack.loader
    comment: The dynamic loader and its configuration
    criteria: [{key: container, op: "=", value: "*"}]
    rules:
      - {filter: /etc/ld.so.preload, behavior: block_write, attack: [T1574.006]}
      - {filter: /etc/ld.so.conf, behavior: block_write, attack: [T1574.006]}
      - {filter: /etc/ld.so.conf.d/, behavior: block_write, attack: [T1574.006]}
      - {filter: /etc/ld-musl-*.path, behavior: block_write, attack: [T1574.006]}
      # ldconfig replaces the cache by a rename, which only `deny_changes` could stop. Every program reads it.
      - {filter: /etc/ld.so.cache, behavior: monitor_change, learn: nothing, attack: [T1574.006]}
      # The loaders themselves.
      - {filter: /lib64/ld-linux*, behavior: block_write, attack: [T1554]}
      - {filter: /lib/ld-linux*, behavior: block_write, attack: [T1554]}
      - {filter: /lib/ld-musl-*, behavior: block_write, attack: [T1554]}
