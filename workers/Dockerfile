# One image for workers, the API and Flower. From the repository's root:
#   docker build -f workers/Dockerfile -t awp-celery .
FROM python:3.11-slim

RUN apt-get update \
    && apt-get install -y --no-install-recommends bubblewrap curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --create-home awp

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY awp_celery /src/awp_celery
# Add what your workflows' own code imports here. A worker installs nothing for it.
RUN pip install --no-cache-dir -c /src/constraints.txt "/src[all]" && rm -rf /src

USER 10001:10001
WORKDIR /home/awp
CMD ["awp-celery", "worker", "--task-events", "--loglevel=info"]
