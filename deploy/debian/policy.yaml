# The files in this directory are one policy, which is reloaded when they change. Check it with
# `fanward policy check /etc/fanward/policy`. /usr/share/fanward/packs has rules to start from.
version: 1
#default_mode: discover
