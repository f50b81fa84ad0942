# docker compose -f deploy/compose.yaml up, then connect to mongodb://127.0.0.1:27027
# This mongod has no passwords, so only the host's loopback can reach the proxy.
services:
  mongod:
    image: mongo:6.0
    command: ["--replSet", "rs0", "--bind_ip_all"]
    volumes:
      - data:/data/db
    healthcheck:
      test:
        - CMD
        - mongosh
        - --quiet
        - --eval
        - >-
          try { rs.status() } catch { rs.initiate({_id: "rs0", members: [{_id: 0, host: "mongod:27017"}]}) };
          quit(db.hello().isWritablePrimary ? 0 : 1)
      interval: 5s
      retries: 20

  hotfield:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      target: cpu
    depends_on:
      mongod:
        condition: service_healthy
    environment:
      HOTFIELD_UPSTREAM: mongodb://mongod:27017/?replicaSet=rs0
      HOTFIELD_ADVERTISE: 127.0.0.1:27027
    ports:
      - 127.0.0.1:27027:27027
      - 127.0.0.1:9727:9727
    volumes:
      - kernels:/var/cache/hotfield
    stop_grace_period: 40s
    restart: unless-stopped

volumes:
  data:
  kernels:
