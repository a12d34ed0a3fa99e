//! Splits SQL into tokens with the server's scanner (`scan.l`), and looks a token up as a name.

use std::ffi::{CStr, CString, c_int};
use std::ops::Range;

use pgrx::pg_sys;

use crate::pg::{catalog, guard, list};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A keyword or an identifier, without quotes.
    Word,
    QuotedName,
    /// A number or a string.
    Literal,
    Parameter(usize),
    /// An operator or a punctuation mark.
    Symbol,
    /// The rest of a text that the scanner gives up on.
    Unread,
}

#[derive(Clone)]
pub struct Token<'a> {
    pub kind: Kind,
    pub span: Range<usize>,
    pub text: &'a [u8],
}

impl Token<'_> {
    /// Whether it is that keyword or symbol.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text.as_bytes())
    }

    /// The identifier that it spells.
    pub fn name(&self) -> Option<CString> {
        let text = CString::new(self.text).ok()?;
        matches!(self.kind, Kind::Word | Kind::QuotedName).then_some(())?;
        // SAFETY: the function splits a copy in place, into a list of C strings.
        unsafe {
            let mut names = std::ptr::null_mut();
            pg_sys::SplitIdentifierString(pg_sys::pstrdup(text.as_ptr()), 0, &raw mut names);
            Some(CStr::from_ptr(*list::items(names).first()?).to_owned())
        }
    }

    /// Whether it names a relation on the search path.
    pub fn is_relation(&self) -> bool {
        // SAFETY: a catalog lookup by value.
        let find = |name: CString| unsafe { pg_sys::RelnameGetRelid(name.as_ptr()) };
        self.name().map(find).and_then(catalog::valid).is_some()
    }

    /// Whether it names an operator on the search path.
    pub fn is_operator(&self) -> bool {
        let name = CString::new(self.text).unwrap_or_default();
        // SAFETY: a catalog lookup of a name of one part, for operators of any kind.
        unsafe {
            let name = list::of([pg_sys::makeString(pg_sys::pstrdup(name.as_ptr()))]);
            !pg_sys::OpernameGetCandidates(name, 0, false).is_null()
        }
    }
}

/// `scanner.h` fixes the numbers of the tokens up to `NOT_EQUALS`. Keywords come after them.
fn kind(code: c_int, value: pg_sys::core_YYSTYPE, text: &[u8]) -> Kind {
    match code {
        258 | 259 if text.ends_with(b"\"") => Kind::QuotedName,
        258 | 275.. => Kind::Word,
        260..=264 | 266 => Kind::Literal,
        // SAFETY: the value of a PARAM is its number.
        267 => Kind::Parameter(unsafe { value.ival }.unsigned_abs() as usize),
        _ => Kind::Symbol,
    }
}

/// Comments and white space are left out.
pub fn tokens(source: &CStr) -> Vec<Token<'_>> {
    let bytes = source.to_bytes();
    let mut found: Vec<Token> = Vec::new();
    // SAFETY: `extra` outlives the scanner. Flex puts a NUL after the current token in its copy
    // of the text, which pg_stat_statements relies on too.
    let scan = || unsafe {
        let mut extra = pg_sys::core_yy_extra_type::default();
        let scanner = pg_sys::scanner_init(
            source.as_ptr(),
            &raw mut extra,
            &raw const pg_sys::ScanKeywords,
            (&raw const pg_sys::ScanKeywordTokens).cast(),
        );
        (&raw mut extra.escape_string_warning).write(false);
        let (mut value, mut start) = (pg_sys::core_YYSTYPE::default(), 0);
        while let code @ 1.. = pg_sys::core_yylex(&raw mut value, &raw mut start, scanner) {
            let start = start as usize;
            let span = start..start + CStr::from_ptr(extra.scanbuf.add(start)).count_bytes();
            let text = &bytes[span.clone()];
            let kind = kind(code, value, text);
            found.push(Token { kind, span, text });
        }
        pg_sys::scanner_finish(scanner);
    };
    if guard::in_own_memory(|| guard::attempt(scan).is_err()) {
        let span = found.last().map_or(0, |last| last.span.end)..bytes.len();
        found.push(Token {
            kind: Kind::Unread,
            text: &bytes[span.clone()],
            span,
        });
    }
    found
}
