# The app in this folder decides who may listen, by its own session cookie. See docs/guides/session-cookies.md.
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata:
  name: chat
  namespace: shop
spec:
  access:
    callback:
      service: {name: web, port: 8000, path: /sse/authorize}
      cookies: [sessionid]
  presence:
    topics: ["room.*"]
  publish:
    tokenSecretRef: {name: chat, key: token}
  cors:
    allowedOrigins: ["http://127.0.0.1:8000"]
    allowCredentials: true
---
apiVersion: v1
kind: Secret
metadata:
  name: chat
  namespace: shop
stringData:
  token: change-me
