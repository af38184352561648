DAY != date
ABSENT = ! test -d pond
PETS ?= [cat, dog]
HAS := $(shell [ -d pond ] && echo y)
$(info [tea] ready!)
ifeq ($(wildcard v[12]),)
else ifneq "a <= b" "!"
endif
.if !defined(TEA) && ${CUPS} <= 2
.  if ! empty(POT:M[a-z]*)
.  endif
.endif#!TEA
.for cup in ${CUPS}
.endfor
.include <pot.mk>
tea: ${SRC:M[a-m]*} ## brew [hot]
	[ -d pond ] || ! echo $$[2+3]

# a comment keeps the recipe open! [ x ] <= y $[z] \
and goes on ! here
	test 1 <= 2 !! \
unindented ! continuation
define SCRIPT
{
!!
define INNER
a <= b
endef
x ! y
}
endef
override define LOUD :=
!if
endef
CMP = a <= b
export WOW = hello!
export PATH HOME
unexport TEA
all: *.[ch]
x.[ch]: y
[ab].o [cd].o: e
odd!name: other!name
one: ; [ -f x ] || ! true
two: CHECK = ! grep [a] <= b
three:: four
lib.a(x.o): x.o
$(OBJ): %.o: %.c | dir
a\:b: c\#d
TABLE[1] = one
LONG = a \
  b ! c \
  [ d ] <= e
vpath %.c src
include config.mk
-include $(DEPS)
undefine LONG
${RULES}
SPACED   =   trailing   
.RECIPEPREFIX = >
five:
> [ -d x ] ! true
>.a <= b ; true
