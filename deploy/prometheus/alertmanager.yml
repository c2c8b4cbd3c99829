# As it stands, alerts show on Alertmanager's own page and go nowhere else.
# Add email_configs or the like to the receiver.
route:
  receiver: operators
  group_by: [alertname, channel]
  # Farend has already waited to see that a fault lasts.
  group_wait: 1s
  group_interval: 30s

receivers:
  - name: operators
