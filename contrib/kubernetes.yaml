# freshd as a sidecar, which is ready before the app starts. See docs/containers.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: freshd
data:
  apis.toml: |
    [server]
    # The kubelet sends its probes to the pod's address. Every other request needs a key.
    listen = "0.0.0.0:7370"
    state_dir = "/var/lib/freshd"

    [client.app]
    key = "{{ env.APP_KEY }}"
    read = ["token"]

    [api.token]
    url = "https://auth.example.com/oauth/token"
    oauth2.client_id = "app"
    oauth2.client_secret = "{{ file('/run/secrets/freshd/client-secret') }}"
---
apiVersion: v1
kind: Pod
metadata:
  name: app
spec:
  securityContext:
    fsGroup: 7370
  initContainers:
    - name: freshd
      image: registry.example.com/freshd:0.1.0
      restartPolicy: Always
      env:
        - name: APP_KEY
          valueFrom:
            secretKeyRef: { name: freshd, key: app-key }
      ports:
        - { name: freshd, containerPort: 7370 }
      startupProbe:
        httpGet: { path: /readyz, port: freshd }
        periodSeconds: 1
        failureThreshold: 120
      livenessProbe:
        httpGet: { path: /healthz, port: freshd }
      resources:
        requests: { cpu: 10m, memory: 32Mi }
      securityContext:
        runAsNonRoot: true
        runAsUser: 7370
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities: { drop: [ALL] }
        seccompProfile: { type: RuntimeDefault }
      volumeMounts:
        - { name: config, mountPath: /etc/freshd, readOnly: true }
        - { name: secrets, mountPath: /run/secrets/freshd, readOnly: true }
        - { name: state, mountPath: /var/lib/freshd }
  containers:
    - name: app
      image: registry.example.com/app:1.0.0
      env:
        - { name: FRESHD_URL, value: "http://localhost:7370" }
        - name: FRESHD_KEY
          valueFrom:
            secretKeyRef: { name: freshd, key: app-key }
  volumes:
    - name: config
      configMap: { name: freshd }
    - name: secrets
      secret: { secretName: freshd }
    # It goes with the pod. A refresh token needs a persistent volume, or Redis.
    - name: state
      emptyDir: {}
