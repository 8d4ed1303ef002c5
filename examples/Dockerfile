# An image of the gateway. Build it in a clone; docs/fleet.md says how to run it.
#
#   npm ci && rm -f *.tgz && npm pack
#   docker build -f examples/Dockerfile -t serve-content:local .
FROM node:24-slim

# The AWS package is needed only for roles and profiles. The files belong to root, so the gateway cannot change them.
WORKDIR /opt/serve-content
COPY fastify-serve-content-*.tgz package.tgz
RUN npm install --prefix . --cache /tmp/npm --ignore-scripts --no-audit --no-fund \
      ./package.tgz @aws-sdk/credential-provider-node \
    && rm -r /tmp/npm package.tgz

# A volume that Docker mounts here for --cache-dir takes over this owner.
RUN install -d -o 1000 -g 1000 /var/cache/serve-content

# HOST is only a default, which --host and the configuration file override.
ENV PATH=/opt/serve-content/node_modules/.bin:$PATH
ENV HOST=0.0.0.0
EXPOSE 8080

# This is the base image's user "node". Kubernetes can check runAsNonRoot only against a number.
USER 1000:1000

# No shell or npm stands in front of the gateway, so SIGTERM and SIGHUP reach it.
ENTRYPOINT ["serve-content"]
