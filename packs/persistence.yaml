# Ways to be started again. Protect denies writes to these files, and every mode reports their
# changes. Add the applications that configure a container when it starts.
version: 1
groups:
  - name: pack.persistence
    comment: Scheduled jobs, services, accounts and login scripts
    criteria: [{key: container, op: "=", value: "*"}]
    rules:
      # Scheduled jobs.
      - {filter: /etc/crontab, behavior: block_write, attack: [T1053.003]}
      - {filter: /etc/cron.d/, behavior: block_write, attack: [T1053.003]}
      - {filter: /etc/cron.hourly/, behavior: block_write, attack: [T1053.003]}
      - {filter: /etc/cron.daily/, behavior: block_write, attack: [T1053.003]}
      - {filter: /etc/crontabs/, behavior: block_write, attack: [T1053.003]}
      - {filter: /var/spool/cron/, recursive: true, behavior: block_write, attack: [T1053.003]}
      # Services.
      - {filter: /etc/systemd/system/, recursive: true, behavior: block_write, attack: [T1543.002]}
      - {filter: /etc/init.d/, behavior: block_write, attack: [T1037.004]}
      - {filter: /etc/rc.local, behavior: block_write, attack: [T1037.004]}
      # Accounts, and how they log in.
      - {filter: /etc/passwd, behavior: block_write, attack: [T1136.001]}
      - {filter: /etc/sudoers, behavior: block_write, attack: [T1548.003]}
      - {filter: /etc/sudoers.d/, behavior: block_write, attack: [T1548.003]}
      - {filter: /etc/pam.d/, behavior: block_write, attack: [T1556.003]}
      - {filter: /root/.ssh/authorized_keys, behavior: block_write, attack: [T1098.004]}
      - {filter: /home/*/.ssh/authorized_keys, behavior: block_write, attack: [T1098.004]}
      # What shells run when they start.
      - {filter: /etc/profile, behavior: block_write, attack: [T1546.004]}
      - {filter: /etc/profile.d/, behavior: block_write, attack: [T1546.004]}
      - {filter: /etc/bash.bashrc, behavior: block_write, attack: [T1546.004]}
      - {filter: /root/.bashrc, behavior: block_write, attack: [T1546.004]}
      - {filter: /root/.profile, behavior: block_write, attack: [T1546.004]}
