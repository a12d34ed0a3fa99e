//! Errors that cross between Rust and the server with nothing lost.
//!
//! pgrx turns a server error into a panic that keeps only the message, detail, hint and a
//! SQLSTATE from its own list. [`capture`] also keeps the rest, such as the position.
//!
//! An [`Error`] unwinds together with a report in pgrx's form, so either side's guard can read it.
//! `#[pg_guard]` passes on only that report, so a function that the server calls should use
//! [`boundary`] where a position or a SQLSTATE outside pgrx's list matters.

mod crossings;

use std::any::Any;
use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

pub use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::panic::{CaughtError, ErrorReport, ErrorReportWithLevel};
use pgrx::{PgLogLevel, pg_sys};

use super::text;

/// These are called without pgrx's guard, where a server error must jump instead of unwinding.
mod raw {
    use super::{c_char, pg_sys};

    unsafe extern "C-unwind" {
        pub fn ThrowErrorData(data: *mut pg_sys::ErrorData);
        pub fn CopyErrorData() -> *mut pg_sys::ErrorData;
        pub fn MemoryContextReset(context: pg_sys::MemoryContext);
        pub fn AllocSetContextCreateInternal(
            parent: pg_sys::MemoryContext,
            name: *const c_char,
            least: usize,
            first_block: usize,
            largest_block: usize,
        ) -> pg_sys::MemoryContext;
        pub fn pstrdup(text: *const c_char) -> *mut c_char;
    }
}

const TEXT_FIELDS: usize = 10;
const MESSAGE: usize = 0;
const DETAIL: usize = 1;
const HINT: usize = 2;
const QUERY: usize = 3;

fn text_fields(data: &mut pg_sys::ErrorData) -> [&mut *mut c_char; TEXT_FIELDS] {
    [
        &mut data.message,
        &mut data.detail,
        &mut data.hint,
        &mut data.internalquery,
        &mut data.context,
        &mut data.schema_name,
        &mut data.table_name,
        &mut data.column_name,
        &mut data.datatype_name,
        &mut data.constraint_name,
    ]
}

#[derive(Debug, Default)]
pub struct Error {
    code: c_int,
    /// In the server's encoding.
    texts: Box<[Option<CString>; TEXT_FIELDS]>,
    position: c_int,
    query_position: c_int,
    /// The server raised it, and may be left holding resources.
    is_servers: bool,
}

impl Error {
    pub fn new(code: Code, message: impl AsRef<str>) -> Self {
        let error = Self {
            code: code as c_int,
            ..Self::default()
        };
        error.with(MESSAGE, message.as_ref())
    }

    fn with(mut self, field: usize, value: &str) -> Self {
        self.texts[field] = Some(text::to_server(value));
        self
    }

    #[must_use]
    pub fn detail(self, detail: impl AsRef<str>) -> Self {
        self.with(DETAIL, detail.as_ref())
    }

    #[must_use]
    pub fn hint(self, hint: impl AsRef<str>) -> Self {
        self.with(HINT, hint.as_ref())
    }

    /// Points at a character of the text being parsed, counted from 1.
    #[must_use]
    pub fn at(mut self, position: usize) -> Self {
        self.position = position as c_int;
        self
    }

    pub fn position(&self) -> Option<usize> {
        (self.position > 0).then_some(self.position as usize)
    }

    /// Makes the position refer to `source` instead of the client's statement.
    #[must_use]
    pub fn within(mut self, source: &CStr) -> Self {
        if self.position > 0 {
            self.query_position = std::mem::take(&mut self.position);
            self.texts[QUERY] = Some(source.to_owned());
        }
        self
    }

    pub fn is(&self, code: Code) -> bool {
        self.code == code as c_int
    }

    pub fn is_servers(&self) -> bool {
        self.is_servers
    }

    pub fn message(&self) -> String {
        let message = self.texts[MESSAGE].as_deref();
        message.map(text::from_server).unwrap_or_default()
    }

    /// A cancel, a timeout, a deadlock or a conflict with recovery. None may be swallowed.
    pub fn is_interruption(&self) -> bool {
        const CLASS: c_int = (1 << 12) - 1;
        let in_class = |code: Code| self.code & CLASS == code as c_int;
        in_class(Code::ERRCODE_OPERATOR_INTERVENTION)
            || in_class(Code::ERRCODE_TRANSACTION_ROLLBACK)
            || self.is(Code::ERRCODE_LOCK_NOT_AVAILABLE)
    }

    /// Unwinds to the nearest [`capture`] or guard of pgrx's.
    ///
    /// `RustPanic` is the only one of pgrx's errors with room for ours, and `PgTryBuilder` rethrows
    /// it whole. So `catch_rust_panic` catches these too, even a cancel: use `catch_when`.
    pub fn raise(self) -> ! {
        let ereport = self.to_report();
        let payload = Box::new(self);
        CaughtError::RustPanic { ereport, payload }.rethrow()
    }

    fn to_report(&self) -> ErrorReportWithLevel {
        // pgrx holds text as UTF-8, yet gives it to the server unconverted. Only ASCII is both.
        let text = |field: usize| {
            let text = self.texts[field].as_deref()?;
            let ascii = |&byte: &u8| if byte.is_ascii() { byte as char } else { '?' };
            Some(match text.to_str() {
                Ok(text) => text.to_owned(),
                Err(_) => text.to_bytes().iter().map(ascii).collect(),
            })
        };
        let message = text(MESSAGE).unwrap_or_default();
        let mut report = ErrorReport::new(self.code.into(), message, "pg_selectivity");
        if let Some(detail) = text(DETAIL) {
            report = report.set_detail(detail);
        }
        if let Some(hint) = text(HINT) {
            report = report.set_hint(hint);
        }
        // Only throwing a report gives it a level. pgrx's panic hook prints nothing.
        let thrown = catch_unwind(AssertUnwindSafe(|| report.report(PgLogLevel::ERROR)));
        let thrown = thrown.expect_err("an ERROR does not return").downcast();
        *thrown.unwrap_or_else(|other| resume_unwind(other))
    }

    fn from_report(report: &ErrorReportWithLevel) -> Self {
        let mut error = Self::new(report.sql_error_code(), report.message());
        error.texts[DETAIL] = report.detail().map(text::to_server);
        error.texts[HINT] = report.hint().map(text::to_server);
        error
    }

    fn from_panic(payload: Box<dyn Any + Send>, recorded: Option<Self>) -> Self {
        let payload = match payload.downcast::<CaughtError>().map(|caught| *caught) {
            Ok(CaughtError::PostgresError(report)) => {
                let same = |error: &Self| {
                    let message = error.texts[MESSAGE].as_deref();
                    message.is_some_and(|text| text.to_string_lossy() == report.message())
                };
                return Self {
                    is_servers: true,
                    ..recorded
                        .filter(same)
                        .unwrap_or_else(|| Self::from_report(&report))
                };
            }
            Ok(CaughtError::ErrorReport(report)) => return Self::from_report(&report),
            Ok(CaughtError::RustPanic { payload, .. }) | Err(payload) => payload,
        };
        let payload = match payload.downcast::<Self>() {
            Ok(error) => return *error,
            Err(other) => other,
        };
        if let Some(report) = payload.downcast_ref() {
            return Self::from_report(report);
        }
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| payload.downcast_ref::<&str>().copied());
        let message = format!("pg_selectivity failed: {}", text.unwrap_or("unknown cause"));
        Self::new(Code::ERRCODE_INTERNAL_ERROR, message)
    }

    fn into_data(self) -> pg_sys::ErrorData {
        let mut data = pg_sys::ErrorData {
            elevel: pg_sys::PGERROR as c_int,
            sqlerrcode: self.code,
            cursorpos: self.position,
            internalpos: self.query_position,
            filename: c"pg_selectivity".as_ptr(),
            ..Default::default()
        };
        for (field, text) in text_fields(&mut data).into_iter().zip(self.texts.iter()) {
            if let Some(text) = text {
                // SAFETY: `text` is a C string. Out of memory, the jump only leaks `self`.
                *field = unsafe { raw::pstrdup(text.as_ptr()) };
            }
        }
        data
    }
}

pub fn warn(message: &str) {
    let warning = Error::new(Code::ERRCODE_WARNING, message);
    report(pg_sys::WARNING, warning);
}

/// To the server's log alone.
pub fn log(message: &str) {
    report(
        pg_sys::LOG,
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message),
    );
}

pub fn notify(message: &str) {
    report(
        pg_sys::NOTICE,
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message),
    );
}

fn report(level: u32, message: Error) {
    let mut data = pg_sys::ErrorData {
        elevel: level as c_int,
        ..message.into_data()
    };
    // SAFETY: below ERROR this returns, and an interrupt that it lets through unwinds.
    unsafe { pg_sys::ThrowErrorData(&raw mut data) };
}

/// Runs inside the server's error reporting and keeps a copy of the error.
unsafe extern "C-unwind" fn record(slot: *mut c_void) {
    // SAFETY: `slot` is the `Option<Error>` in the frame of `capture`, which is still running.
    // An error is being reported, which `CopyErrorData` needs, and it must not copy into
    // `ErrorContext`. Nothing is kept of the copy.
    unsafe {
        let outer = pg_sys::MemoryContextSwitchTo(COPIES.get());
        let data = raw::CopyErrorData();
        if (*data).elevel == pg_sys::PGERROR as c_int {
            let texts = text_fields(&mut *data)
                .map(|field| (!field.is_null()).then(|| CStr::from_ptr(*field).to_owned()));
            *slot.cast::<Option<Error>>() = Some(Error {
                code: (*data).sqlerrcode,
                texts: Box::new(texts),
                position: (*data).cursorpos,
                query_position: (*data).internalpos,
                is_servers: true,
            });
        }
        pg_sys::MemoryContextSwitchTo(outer);
        raw::MemoryContextReset(COPIES.get());
    }
}

thread_local! {
    /// Where errors are copied. `FreeErrorData` frees only part of a copy, so this is reset.
    static COPIES: Cell<pg_sys::MemoryContext> = const { Cell::new(std::ptr::null_mut()) };
}

/// Must be called before anything is captured.
pub fn prepare() {
    let size = pg_sys::ALLOCSET_SMALL_INITSIZE as usize;
    // SAFETY: the parent is never deleted.
    COPIES.set(unsafe {
        let name = c"pg_selectivity errors".as_ptr();
        raw::AllocSetContextCreateInternal(pg_sys::TopMemoryContext, name, 0, size, 8 * size)
    });
}

/// Catches any error from `work`. After an `Err` the caller must raise an error or roll a
/// subtransaction back, since the server may be left holding resources.
pub(super) fn capture<T>(work: impl FnOnce() -> T) -> Result<T, Error> {
    let mut recorded: Option<Error> = None;
    // SAFETY: the backend has one thread. `frame` is unlinked before it goes out of scope, and
    // `work` cannot jump past this function, since pgrx turns jumps into panics.
    let outcome = unsafe {
        let memory = pg_sys::CurrentMemoryContext;
        let mut frame = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(record),
            arg: (&raw mut recorded).cast(),
        };
        pg_sys::error_context_stack = &raw mut frame;
        let outcome = catch_unwind(AssertUnwindSafe(work));
        pg_sys::error_context_stack = frame.previous;
        if outcome.is_err() {
            pg_sys::MemoryContextSwitchTo(memory);
        }
        outcome
    };
    outcome.map_err(|payload| Error::from_panic(payload, recorded))
}

/// Runs `work`, and lets `amend` add to its error before that goes on its way.
pub fn amending<T>(work: impl FnOnce() -> T, amend: impl FnOnce(Error) -> Error) -> T {
    capture(work).unwrap_or_else(|error| amend(error).raise())
}

/// The edge of every function that the server calls: an error leaves as a server error.
///
/// # Safety
/// The calling frames, up to the server's, must hold nothing that needs dropping.
pub unsafe fn boundary<T>(work: impl FnOnce() -> T) -> T {
    let mut data = match capture(work) {
        Ok(result) => return result,
        Err(error) => error.into_data(),
    };
    // SAFETY: nothing in this frame needs dropping any more, so the jump is sound.
    unsafe { raw::ThrowErrorData(&raw mut data) };
    unreachable!("an ERROR does not return")
}
