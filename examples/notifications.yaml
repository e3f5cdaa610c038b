# Each signed-in user reads the topic `news` and their own topics, and nobody else's.
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata:
  name: notifications
  namespace: shop
spec:
  access:
    jwt:
      secretRef: {name: notifications, key: hmac}
      topics: ["news", "user.{sub}.>"]
  publish:
    tokenSecretRef: {name: notifications, key: token}
  cors:
    allowedOrigins: ["http://127.0.0.1:3000", "http://localhost:3000"]
  retention:
    maxAge: 7d
  limits:
    maxStreamsPerClient: 20
---
apiVersion: v1
kind: Secret
metadata:
  name: notifications
  namespace: shop
stringData:
  hmac: change-me-to-32-or-more-random-bytes
  token: change-me
