all: Makefile a b
tight: Makefile a b
none: Makefile
more: Makefile a b | order
inline: Makefile a ; echo hi ! there
globs x.[ch]: Makefile *.[ch] # note [ this ]
long: Makefile a \
       b
skip:
	@true
bsd:
	echo a: b
odd:
	echo "wow!" # all of it [ stays ] <= here
warm: Makefile ~/.tools
	-~/.tools/warm-cache
colon: a b
	echo $@
double:: a
	echo twice
folded:
	echo one \
    two
export:
	echo a target named like a keyword
$(PALETTE): $(THEME)
	[ -s $(THEME) ] || \
	  exit 1
block: Makefile a # why
	echo !!
	
	! false
~/.mail/rc: Makefile ~/.mail
~/.mail:
	mkdir -m 700 $@
.RECIPEPREFIX = >
last:
>echo prefixed
