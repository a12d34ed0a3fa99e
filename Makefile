# The major version of the throwaway server for demo, psql and test.
PG ?= 15
# The installation that `make` builds for and `make install` installs into.
PG_CONFIG ?= pg_config

.PHONY: all install package deps demo psql test test-all test-pgrx fuzz valgrind regress bench lint clean

all:
	@scripts/build.sh "$(PG_CONFIG)"

install:
	@scripts/install.sh "$(PG_CONFIG)" "$(DESTDIR)"

package:
	@scripts/package.sh "$(PG_CONFIG)"

# The targets above only name what they lack. This installs it, as those below do for themselves.
deps:
	@scripts/deps.sh "$(PG_CONFIG)"

demo:
	@scripts/with-server.sh $(PG) psql -X -q -P pager=off -v ON_ERROR_STOP=1 -f scripts/demo.sql

psql:
	@scripts/with-server.sh $(PG) psql

test:
	@scripts/test.sh $(PG)

test-all:
	@for major in 15 16 17 18; do scripts/test.sh $$major || exit; done

test-pgrx:
	@scripts/test-pgrx.sh $(PG)

fuzz:
	@FUZZ_ROUNDS=$(or $(ROUNDS),30000) FUZZ_SEED=$(or $(SEED),2) scripts/test.sh $(PG) --test server -- fuzz:: differential:: secrecy::

valgrind:
	@VALGRIND=1 FUZZ_ROUNDS=$(or $(ROUNDS),300) scripts/test.sh $(PG) --test server fuzz::

# PG_SOURCE names the unpacked source of that PostgreSQL; the default is Debian's source package.
regress:
	@$(if $(PG_SOURCE),PG_SOURCE="$(abspath $(PG_SOURCE))") scripts/regress.sh $(PG)

# CENSUS names the UCI Adult CSV file, and ONLY picks among: flights census league speed run_time.
bench:
	@LEAGUE="$$(scripts/league.sh)" TPCDS="$$(scripts/tpcds.sh)" $(if $(CENSUS),CENSUS="$(abspath $(CENSUS))") scripts/with-server.sh $(PG) \
		cargo bench --locked --quiet --profile dev --bench report -- $(ONLY)

lint:
	@scripts/lint.sh $(PG)

clean:
	rm -rf target
