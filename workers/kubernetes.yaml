# Workers and the API, for a Redis that you run. Set `image` to your build of workers/Dockerfile, and create:
#   kubectl create secret generic awp-worker --from-literal=AWP_REDIS_URL=... --from-literal=OPENAI_API_KEY=...
#   kubectl create secret generic awp-api --from-literal=AWP_REDIS_URL=... --from-literal=AWP_API_TOKEN=...
apiVersion: apps/v1
kind: Deployment
metadata:
  name: awp-worker
spec:
  replicas: 2
  selector:
    matchLabels: {app: awp-worker}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels: {app: awp-worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # a Service named awp-… would set AWP_* variables
      shareProcessNamespace: true  # the pause container then reaps what a step's children leave behind
      terminationGracePeriodSeconds: 120  # for calls in flight to be recorded
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: awp-celery:0.1.0
          command: [awp-celery, worker, --task-events, --loglevel=info]
          envFrom:
            - secretRef: {name: awp-worker}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          readinessProbe:
            exec: {command: [awp-celery, health]}
            periodSeconds: 15
            timeoutSeconds: 15
          # Exit code 2 means that Redis is away. A restart then would drop the replies that the worker holds.
          livenessProbe:
            exec: {command: [sh, -c, "awp-celery health; test $? != 1"]}
            initialDelaySeconds: 30
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 4
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: awp-api
spec:
  replicas: 2
  selector:
    matchLabels: {app: awp-api}
  template:
    metadata:
      labels: {app: awp-api}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: api
          image: awp-celery:0.1.0
          command: [awp-celery, serve, --host, 0.0.0.0, --port, "8000"]
          envFrom:
            - secretRef: {name: awp-api}
          ports:
            - containerPort: 8000
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          readinessProbe:
            httpGet: {path: /health, port: 8000}
            timeoutSeconds: 10
---
apiVersion: v1
kind: Service
metadata:
  name: awp-api
spec:
  selector: {app: awp-api}
  ports:
    - port: 8000
