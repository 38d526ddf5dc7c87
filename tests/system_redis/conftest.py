"""What the embedded server cannot show. Set SYSTEM_REDIS=1 where redis-server, redis-cli and openssl are on PATH."""

import os

collect_ignore_glob = [] if os.environ.get("SYSTEM_REDIS") else ["test_*.py"]
