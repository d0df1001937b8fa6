# For trying Leasehold by hand. The tour and the tests start servers of their own.
#   docker compose up -d --wait
#   DATABASE_URL=postgres://leasehold:leasehold@127.0.0.1:5432/leasehold npm start
services:
  postgres:
    image: postgres:18
    environment:
      POSTGRES_USER: leasehold
      POSTGRES_PASSWORD: leasehold
      POSTGRES_DB: leasehold
    ports:
      - '127.0.0.1:5432:5432'
    healthcheck:
      test: ['CMD', 'pg_isready', '-h', '127.0.0.1', '-U', 'leasehold']
      interval: 2s
      timeout: 3s
      retries: 30
  redis:
    image: redis:7
    command: ['redis-server', '--save', '', '--maxmemory', '256mb', '--maxmemory-policy', 'allkeys-lru']
    ports:
      - '127.0.0.1:6379:6379'
    healthcheck:
      test: ['CMD', 'redis-cli', 'ping']
      interval: 2s
      timeout: 3s
      retries: 30
