# The major version of the throwaway server for demo, psql and test.
PG ?= 15
# The installation that `make` builds for and `make install` installs into.
PG_CONFIG ?= pg_config

.PHONY: all install demo psql test bench lint clean

all:
	@scripts/build.sh "$(PG_CONFIG)"

install:
	@scripts/install.sh "$(PG_CONFIG)" "$(DESTDIR)"

demo:
	@scripts/with-server.sh $(PG) psql -X -q -P pager=off -v ON_ERROR_STOP=1 -f scripts/demo.sql

psql:
	@scripts/with-server.sh $(PG) psql

test:
	@scripts/test.sh $(PG)

# CENSUS names the UCI Adult CSV file, and ONLY picks among: flights census speed plans.
bench:
	@$(if $(CENSUS),CENSUS="$(abspath $(CENSUS))") scripts/with-server.sh $(PG) \
		cargo bench --locked --quiet --profile dev --bench report -- $(ONLY)

lint:
	@scripts/lint.sh $(PG)

clean:
	rm -rf target
