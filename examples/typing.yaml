# Chats whose users publish their own typing marks. docs/guides/show-typing.md shows how to try it.
apiVersion: v1
kind: Secret
metadata: {name: chat, namespace: shop}
stringData:
  token: change-me
  hmac: change-me-to-32-or-more-random-bytes

---

apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata: {name: chat, namespace: shop}
spec:
  access:
    jwt:
      secretRef: {name: chat, key: hmac}
      topics: ["chat.{org}.*", "typing.{org}.*"]
  transient:
    topics: ["typing.>"]
  publish:
    tokenSecretRef: {name: chat, key: token}    # for your backend, which publishes the messages
    subscribers:
      topics: ["typing.{org}.*"]
  cors: {allowedOrigins: ["http://localhost:*"]}
