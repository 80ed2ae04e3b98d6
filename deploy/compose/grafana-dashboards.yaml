apiVersion: 1
providers:
  - name: streamfdr
    type: file
    options:
      path: /etc/dashboards
