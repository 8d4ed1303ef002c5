# A fleet of caching gateways in front of one origin. Set "source" and "image", and create the Secret first:
#
#   kubectl create secret generic serve-content --from-literal=purge-token="$(openssl rand -hex 32)"
#
# docs/fleet.md explains the settings that depend on each other.
apiVersion: v1
kind: ConfigMap
metadata:
  name: serve-content
data:
  gateway.yaml: |
    source: https://origin.example/
    port: 8080
    metrics-port: 9090
    cache-ttl: 1h
    cache-size: 256MiB
    cache-dir: /var/cache/serve-content
    cache-dir-size: 4GiB
    drain-delay: 10s
    grace: 30s
    log: true
    quiet: true
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: serve-content
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: serve-content
  template:
    metadata:
      labels:
        app.kubernetes.io/name: serve-content
    spec:
      # This covers drain-delay and grace, and leaves 10 s for closing the cache.
      terminationGracePeriodSeconds: 50
      automountServiceAccountToken: false
      # Kubernetes would otherwise add SERVE_CONTENT_* variables for the Services, which look like settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: gateway
          # No image is published. Build examples/Dockerfile, and name it here as your cluster knows it.
          image: serve-content:local
          args: [--config, /etc/serve-content/gateway.yaml]
          env:
            - name: SERVE_CONTENT_PURGE_TOKEN
              valueFrom:
                secretKeyRef:
                  name: serve-content
                  key: purge-token
          ports:
            - name: http
              containerPort: 8080
            - name: admin
              containerPort: 9090
          startupProbe:
            httpGet:
              path: /healthz
              port: admin
            periodSeconds: 1
            failureThreshold: 60
          # Two failures come well within drain-delay.
          readinessProbe:
            httpGet:
              path: /healthz
              port: admin
            periodSeconds: 3
            timeoutSeconds: 2
            failureThreshold: 2
          # /healthz fails from SIGTERM on, so this probe must tolerate failures for the whole grace period.
          livenessProbe:
            httpGet:
              path: /healthz
              port: admin
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests:
              cpu: 500m
              memory: 768Mi
              ephemeral-storage: 5Gi
            limits:
              memory: 768Mi
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: config
              mountPath: /etc/serve-content
              readOnly: true
            - name: cache
              mountPath: /var/cache/serve-content
      volumes:
        - name: config
          configMap:
            name: serve-content
        # A pod that exceeds this limit is evicted, and the cache can exceed cache-dir-size by a tenth for each worker.
        - name: cache
          emptyDir:
            sizeLimit: 5Gi
---
apiVersion: v1
kind: Service
metadata:
  name: serve-content
spec:
  selector:
    app.kubernetes.io/name: serve-content
  ports:
    - name: http
      port: 80
      targetPort: http
---
# This name resolves to the address of every pod, for "serve-content purge --gateway http://serve-content-admin:9090".
apiVersion: v1
kind: Service
metadata:
  name: serve-content-admin
spec:
  clusterIP: None
  # A pod that is not ready still has its cache and may still serve, so a purge must reach it too.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: serve-content
  ports:
    - name: admin
      port: 9090
      targetPort: admin
