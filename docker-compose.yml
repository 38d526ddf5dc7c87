# Set the three secrets and a provider key, then: docker compose up --build --scale worker=3
# docs/how-to/deploy.md and docs/reference/operations.md have the rest.
name: awp-celery

x-awp: &awp
  build: {context: ., dockerfile: workers/Dockerfile}
  user: "10001:10001"
  init: true  # reaps what a step's children leave behind
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  volumes: ["./config:/etc/awp:ro"]
  depends_on:
    redis: {condition: service_healthy}

x-settings: &settings
  AWP_REDIS_URL: redis://:${REDIS_PASSWORD:?Set it to the output of openssl rand -hex 24}@redis:6379/0
  AWP_CONFIG: /etc/awp/awp-celery.yaml

x-probe: &probe
  interval: 10s
  timeout: 10s
  retries: 3
  start_period: 30s

services:
  redis:
    image: redis:7
    user: redis
    restart: unless-stopped
    command:
      - redis-server
      - /etc/awp/redis.conf
      - --bind
      - 0.0.0.0
      - --port
      - "6379"
      - --requirepass
      - ${REDIS_PASSWORD:?Set it to the output of openssl rand -hex 24}
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD}
    volumes: ["./config:/etc/awp:ro", "runs:/data"]
    healthcheck:
      <<: *probe
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q PONG"]

  worker:
    <<: *awp
    command: [awp-celery, worker, --task-events, --loglevel=info]
    environment:
      <<: *settings
      # Only workers get keys. One with no value here is passed on if your shell or .env has it.
      OPENAI_API_KEY:
      ANTHROPIC_API_KEY:
      OPENROUTER_API_KEY:
      LLM_API_KEY:
      LLM_BASE_URL:
      LLM_MODEL:
    deploy: {replicas: 2}
    stop_grace_period: 2m  # for calls in flight to be recorded
    healthcheck:
      <<: *probe
      test: [CMD, awp-celery, health]

  api:
    <<: *awp
    command: [awp-celery, serve, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *settings
      AWP_API_TOKEN: ${AWP_API_TOKEN:?Set it to the output of openssl rand -hex 24}
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      <<: *probe
      test: [CMD, curl, -fsS, --noproxy, "*", "http://127.0.0.1:8000/health"]

  flower:
    <<: *awp
    command: [celery, -A, awp_celery, flower, --conf=/etc/awp/flowerconfig.py, --address=0.0.0.0, --port=5555]
    environment:
      <<: *settings
      FLOWER_BASIC_AUTH: ${FLOWER_BASIC_AUTH:?Set it to user:password}
    ports: ["127.0.0.1:5555:5555"]
    healthcheck:
      <<: *probe
      test: [CMD, curl, -fsS, --noproxy, "*", "http://127.0.0.1:5555/healthcheck"]

volumes:
  runs:
