# The tests' own image: ours, with a PostgreSQL and a load generator.
ARG IMAGE
FROM ${IMAGE}
COPY postgres /postgres
COPY counter-load.js load-server.js /app/
