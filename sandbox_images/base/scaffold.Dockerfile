# Second layer: the scaffold's files and package. A scaffold's own Dockerfile replaces this one.
ARG BASE
FROM ${BASE}
# ALSO is more names and versions, and ALSO_NAMES the names alone.
ARG REGISTRY PACKAGE VERSION ALSO ALSO_NAMES
COPY files/ /opt/scaffold/
RUN set -ef; cd /opt/scaffold; export PATH="/opt/dish/bin:$PATH" npm_config_cache=/tmp/npm; \
    ca=/opt/dish/setup/ca.pem; [ ! -s $ca ] || export PIP_CERT=$ca NODE_EXTRA_CA_CERTS=$ca; \
    [ -z "$PACKAGE" ] || python3 /opt/dish/setup/install.py package /opt/scaffold /opt/dish \
        "$REGISTRY" "$PACKAGE" "$VERSION" $ALSO; \
    [ "$REGISTRY" != npm ] || npm rebuild "$PACKAGE" $ALSO_NAMES; \
    rm -rf /tmp/npm
