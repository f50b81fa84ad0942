# docker compose -f deploy/compose.yaml -f deploy/compose.ray.yaml up
# The proxy, with its devices on two Ray nodes. Ray's ports have no login, so none is published.
services:
  hotfield:
    build:
      target: ray
    # Devices are placed once, so it waits for both nodes.
    entrypoint:
      - sh
      - -ec
      - |
        ray start --head --port 6379 --num-cpus 0 --include-dashboard=false --disable-usage-stats
        python -c 'import ray, time
        ray.init(address="auto")
        while sum(node["Alive"] for node in ray.nodes()) < 3: time.sleep(1)'
        exec hotfield serve
    environment:
      HOTFIELD_DEVICES: ray:2
      HOTFIELD_RAY_ADDRESS: 127.0.0.1:6379
    shm_size: 1gb

  node:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      target: ray
    entrypoint: [ray, start, --block, --address, "hotfield:6379"]
    healthcheck:
      disable: true
    deploy:
      replicas: 2
    shm_size: 1gb
    restart: unless-stopped
