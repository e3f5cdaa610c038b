# The most that the namespace `shop` may use. Every field is optional, and 0 allows none.
apiVersion: tidegate.dev/v1alpha1
kind: SseQuota
metadata:
  name: default
  namespace: shop
spec:
  channels: 10 # retained streams count too
  storage: 1Gi # reserved, on all replicas
  subscribers: 20000 # on each gateway
  eventsPerSecond: 500 # published through each gateway
  bytesPerSecond: 5Mi # the same
