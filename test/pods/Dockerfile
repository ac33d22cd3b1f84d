# The tests' own image: ours, with a PostgreSQL, load generators, and an app for the front door.
ARG IMAGE
FROM ${IMAGE}
COPY postgres /postgres
COPY counter-load.js load-server.js /app/
COPY front-door /app/front-door
