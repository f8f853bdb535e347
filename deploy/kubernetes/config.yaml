# Settings for servers and agents alike. docs/operations.md says how to make the two Secrets.
apiVersion: v1
kind: ConfigMap
metadata:
  name: flowme
data:
  FLOWME_BROKERS: kafka:9092
  FLOWME_INTERVAL: 1s
  FLOWME_KAFKA_CONFIG: /etc/flowme/kafka.properties
  FLOWME_LISTEN: 0.0.0.0:7170
  FLOWME_TOKEN_FILE: /etc/flowme/token
